// After its request has ended, a value that holds a resource may no longer be used.
import { types } from 'node:util';
import type { Scope } from '../context/scope';
import { type ValueEntry, withDependencies } from './entry';

/** These are compared by name, because Jest runs an app with globals of its own. */
const PLAIN_CLASSES = ['Object', 'Array', 'Map', 'Set'];

/** Whether code in `scope` is too late for `entry`, or for a new value if there is no entry. */
export function hasExpired(
  scope: Scope,
  entry: ValueEntry | undefined,
  hasDispose: boolean,
): boolean {
  const { record } = scope;
  if (!record.tracker.isOver()) return false;
  if (!hasDispose && !(entry && holdsResource(entry))) return false;
  if (entry?.status === 'disposed') return true;
  // A generator in `ctx.body` is still running, and the disposal waits for it.
  if (record.stoppingBodies) return false;
  if (!entry) return true;
  // Between the end and the disposal, only clean-up code and running factories may use it.
  const isAllowed = scope.cleanupCall ?? scope.valueBeingCreated?.status === 'pending';
  return !isAllowed;
}

/** A value with no `dispose`, such as a repository, may hold a resource that its factory used. */
function holdsResource(entry: ValueEntry): boolean {
  if (entry.dispose) return true;
  if (entry.status === 'pending') return usesResource(entry);
  entry.holdsResource ??= usesResource(entry) && !isPlainData(entry);
  return entry.holdsResource;
}

function usesResource({ dependencies }: ValueEntry): boolean {
  return [...(dependencies ?? [])].some(holdsResource);
}

/** A function or an instance of a class can hide a reference, so neither counts as plain data. */
function isPlainData(entry: ValueEntry): boolean {
  const resources = [...withDependencies(entry)].filter(({ dispose }) => dispose);
  const reached = new Set([entry.resolvedValue]);
  for (const value of reached) {
    if (Object(value) !== value) continue;
    if (types.isProxy(value) || resources.some((it) => it.resolvedValue === value)) return false;
    if (types.isDate(value) || ArrayBuffer.isView(value)) continue;

    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype && !isPlainPrototype(prototype)) return false;
    if (types.isMap(value) || types.isSet(value)) reached.add([...value]);
    for (const key of Reflect.ownKeys(value as object)) {
      const property = Reflect.getOwnPropertyDescriptor(value as object, key)!;
      reached.add(property.get ?? property.value);
    }
  }
  return true;
}

function isPlainPrototype(prototype: object): boolean {
  const { constructor } = prototype;
  return constructor?.prototype === prototype && PLAIN_CLASSES.includes(constructor.name);
}
