/**
 * The members of `Wants` that `Has` lacks. If one of our members is renamed, its old name
 * appears here, and the compiler asks for an accessor.
 */
export type Accessors<Has, Wants> = Required<Omit<Wants, keyof Has>> & ThisType<Has>;

/**
 * Copies `accessors` to `target`, except for the names that it already has.
 *
 * Our classes must therefore initialize each field that has an accessor. Otherwise a second copy of
 * this version would add an accessor for that field too, and the two would call each other.
 */
export function addAccessors(target: object, accessors: object): void {
  for (const name of Object.keys(accessors)) {
    if (name in target) continue;
    const accessor = Object.getOwnPropertyDescriptor(accessors, name);
    Object.defineProperty(target, name, { ...accessor, enumerable: false });
  }
}
