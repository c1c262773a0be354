/** A proxy for `target` with some members replaced. Writes still reach `target`. */
export function override<T extends object>(target: T, members: Record<string, unknown>): T {
  return new Proxy(target, {
    get: (_, name, receiver): unknown =>
      Object.hasOwn(members, name) ? members[name as string] : Reflect.get(target, name, receiver),
  });
}

/** Replaces a method on one object, and returns a function that restores it. */
export function replaceMethod<T extends object, Name extends keyof T>(
  object: T,
  name: Name,
  method: T[Name],
): () => void {
  const original = object[name];
  const isOwn = Object.hasOwn(object, name);
  object[name] = method;
  return () => {
    if (isOwn) object[name] = original;
    else delete object[name];
  };
}
