import type { BaseContext, BaseRequest, Context, Request } from 'koa';
import { findProperty } from '../properties';
import { shared } from '../shared';
import { acceptMembers } from './accept';
import { addressMembers } from './address';
import { bodyMembers } from './body';
import { idMembers } from './id';
import { lifetimeMembers } from './lifetime';
import { originMembers } from './origin';
import { seenFrom } from './owner';
import { KOA_REQUEST, SETTINGS } from './settings';
import { xhrAndRangeMembers } from './xhr-and-range';

const MEMBERS = [
  acceptMembers,
  addressMembers,
  bodyMembers,
  xhrAndRangeMembers,
  idMembers,
  lifetimeMembers,
  originMembers,
];

/** These members call the one that they cover, so a plugin's inherited member keeps its effect. */
const WRAPPERS = ['protocol', 'host', 'is'];

/**
 * The properties that `ctx` has to forward to `ctx.request`. Koa already forwards the getters that
 * it has itself. It forwards `ip` too, but only for reading.
 */
const CONTEXT_PROPERTIES = ['ip', 'xhr', 'requestId', 'startedAt', 'signal'];

type RequestMembers = Request & Record<PropertyKey, unknown>;

const ourMembers = shared('ourMembers', () => new WeakSet<object>());

/**
 * Adds our members to `app.request` and `app.context`. Members that the app has defined there, or
 * on a prototype that it has put between those objects and Koa's, stay.
 */
export function addMembers(request: BaseRequest, context: BaseContext): void {
  Object.defineProperty(request, KOA_REQUEST, { value: Object.getPrototypeOf(request) });
  for (const members of MEMBERS) {
    for (const [name, member] of Object.entries(Object.getOwnPropertyDescriptors(members))) {
      // An app may already assign to a name that is new to Koa, such as `requestId`. Without a
      // setter, that assignment would now throw.
      const needsSetter = member.get && !(name in request);
      defineUnlessTaken(
        request,
        name,
        needsSetter ? { ...member, set: plainSetter(name) } : member,
      );
    }
  }

  for (const name of CONTEXT_PROPERTIES) defineUnlessTaken(context, name, delegateToRequest(name));
  defineUnlessTaken(context, 'range', { value: range, writable: true });
}

/** Whether the app has defined this member itself, before or after `addMembers`. */
export function isDefinedByApp(target: object, name: PropertyKey): boolean {
  if (!coversKoa(target, name)) return false;
  const { get, value } = findProperty(target, name) as { get?: object; value?: object };
  return !ourMembers.has((get ?? value)!);
}

/** The names for which `isDefinedByApp` is true. */
export function namesDefinedByApp(target: object): PropertyKey[] {
  const prototype = Object.getPrototypeOf(target) as object | null;
  const names = Reflect.ownKeys(target).filter((name) => isDefinedByApp(target, name));
  return prototype ? [...names, ...namesDefinedByApp(prototype)] : names;
}

/** Whether `target` has this member from anywhere but Koa's prototype, which ends its chain. */
function coversKoa(target: object, name: PropertyKey): boolean {
  const prototype = Object.getPrototypeOf(target) as object | null;
  if (!prototype || !Object.getPrototypeOf(prototype)) return false;
  return Object.hasOwn(target, name) || coversKoa(prototype, name);
}

function defineUnlessTaken(target: object, name: string, member: PropertyDescriptor): void {
  if (Object.hasOwn(target, name)) return;
  if (coversKoa(target, name) && !WRAPPERS.includes(name)) return;
  const { get, value } = member as { get?: object; value: object };
  ourMembers.add(get ?? value);
  // A `for...in` loop must see the same names as without us, so only Koa's names are enumerable.
  Object.defineProperty(target, name, {
    ...member,
    configurable: true,
    enumerable: name in target,
  });
}

/** A setter that creates an ordinary own property, as an assignment would if we had no getter. */
function plainSetter(name: string): (this: object, value: unknown) => void {
  const plain = { writable: true, enumerable: true, configurable: true };
  return function (value) {
    Object.defineProperty(this, name, { ...plain, value });
  };
}

function delegateToRequest(name: string): PropertyDescriptor & ThisType<Context> {
  return {
    get(): unknown {
      const request = findRequest(this, name);
      return request && seenFrom(this, request)[name];
    },
    set(value: unknown): void {
      const request = findRequest(this, name);
      // If there is no request, `this` is `app.context`, and the app is defining its own member.
      if (request) request[name] = value;
      else plainSetter(name).call(this, value);
    },
  };
}

function range(this: Context, ...args: Parameters<Request['range']>): ReturnType<Request['range']> {
  return findRequest(this, 'range')!.range(...args);
}

/**
 * Returns the request that has the member `name`. If a library has replaced `ctx.request` with an
 * unrelated object, such as a Fetch `Request`, the response still refers to Koa's request.
 */
function findRequest(ctx: Context, name: string): RequestMembers | undefined {
  const request = ctx.request as RequestMembers | undefined;
  if (request && (request[SETTINGS] || Object.hasOwn(request, name))) return request;
  return (ctx.response?.request as RequestMembers | undefined) ?? request;
}
