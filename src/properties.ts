/** The descriptor of an own or inherited property. The property must exist. */
export function findProperty(object: object, name: PropertyKey): PropertyDescriptor {
  const own = Object.getOwnPropertyDescriptor(object, name);
  return own ?? findProperty(Object.getPrototypeOf(object) as object, name);
}

/** Gives `object` its own method, which is not enumerable. On a sealed object, it does nothing. */
export function defineMethod(object: object, name: string, method: unknown): void {
  Reflect.defineProperty(object, name, { value: method, writable: true, configurable: true });
}
