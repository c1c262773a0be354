/** The descriptor of an own or inherited property. The property must exist. */
export function findProperty(object: object, name: PropertyKey): PropertyDescriptor {
  const own = Object.getOwnPropertyDescriptor(object, name);
  return own ?? findProperty(Object.getPrototypeOf(object) as object, name);
}
