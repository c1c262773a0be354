// `database.handle`: a proxy that calls `get()` again each time that it is used.

type Members = Record<PropertyKey, unknown>;
type ReadMember = (owner: Members, name: PropertyKey) => unknown;
type Method = (...args: unknown[]) => unknown;

/** The members that logging and serializing look for, besides symbols and those of any function. */
const PROBED_NAMES: PropertyKey[] = ['toJSON', 'inspect', '__esModule'];

/**
 * The handle is a function by default, because Knex's handles are, and only a call of `root()`
 * could tell whether this driver's are too.
 */
export function createHandle(get: () => unknown, isObject = false, read?: ReadMember): unknown {
  const target = isObject ? {} : function handle() {}.bind(undefined);
  return forward(target, get as () => Members, undefined, read);
}

/** A proxy for whatever `resolve` returns at the moment. `resolveOwner` gives a method's `this`. */
function forward(
  target: object,
  resolve: () => Members,
  resolveOwner?: () => Members,
  readMember: ReadMember = (owner, name) => owner[name],
): object {
  const forwardedMembers = new Map<PropertyKey, object>();

  /** Looking at the handle must not throw, even where there is no tenant or no open transaction. */
  function resolveOrTarget(): Members {
    try {
      return resolve();
    } catch {
      return target as Members;
    }
  }

  function read(name: PropertyKey): unknown {
    // An async function that returns the handle reads `then`.
    if (name === 'then') return undefined;
    const isProbe = typeof name === 'symbol' || name in target || PROBED_NAMES.includes(name);
    const owner = isProbe ? resolveOrTarget() : resolve();
    const value = owner[name];
    const isInPlainObject = resolveOwner !== undefined && isPlainObject(owner);
    if (!mustFollow(name, value, isInPlainObject)) return value;

    let member = forwardedMembers.get(name);
    if (typeof member !== typeof value) {
      const memberTarget = typeof value === 'function' ? () => {} : {};
      member = forward(memberTarget, () => readMember(resolve(), name) as Members, resolve);
      forwardedMembers.set(name, member);
    }
    return member;
  }

  return new Proxy(target, {
    get: (_, name) => read(name),
    apply: (_, _this, args) =>
      Reflect.apply(resolve() as unknown as Method, resolveOwner?.(), args),
    set: (_, name, value) => Reflect.set(resolve(), name, value),
    defineProperty: (_, name, descriptor) => Reflect.defineProperty(resolve(), name, descriptor),
    deleteProperty: (_, name) => Reflect.deleteProperty(resolve(), name),
    has: (_, name) => name in resolveOrTarget(),
    ownKeys: () => Reflect.ownKeys(resolveOrTarget()),
    getPrototypeOf: () => Reflect.getPrototypeOf(resolveOrTarget()),
    getOwnPropertyDescriptor(_, name) {
      const descriptor = Reflect.getOwnPropertyDescriptor(resolveOrTarget(), name);
      // A proxy may only call a property fixed if it is fixed on the proxy's own target.
      return descriptor && { ...descriptor, configurable: true };
    },
  });
}

/**
 * Whether a member that the user stores has to follow the transaction too. Methods do, and so do
 * the plain objects in which ORMs group them, with their contents: Prisma's `db.user` and Drizzle's
 * `db.query.users`. Any other object may hold state of its own, as Knex's `db.schema` does.
 */
function mustFollow(name: PropertyKey, value: unknown, isInPlainObject: boolean): boolean {
  if (typeof value === 'function') {
    // `bind` and `call` have to act on the proxy, not on the method of one transaction.
    const isBuiltIn =
      Object.hasOwn(Function.prototype, name) && value === Reflect.get(Object, name);
    return name !== 'constructor' && !isBuiltIn;
  }
  if (isInPlainObject) return Object.prototype.toString.call(value) === '[object Object]';
  return isPlainObject(value);
}

function isPlainObject(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return Object.getPrototypeOf(value) === Object.prototype;
}
