import type { OutgoingHttpHeader, ServerResponse } from 'node:http';

const HEAD = Symbol.for('koa-ambient:head');

type Callback = (res: ServerResponse) => void;
type WriteHead = (this: ServerResponse, ...args: unknown[]) => ServerResponse;
type HookedResponse = ServerResponse & { [HEAD]?: HeadState };

/** This is stored on `res`, so that all responses can share one `writeHead` and need no closure. */
class HeadState {
  constructor(
    readonly writeHead: WriteHead,
    readonly callbacks: Callback[],
  ) {}
}

/**
 * Calls `callback` just before the headers are written, which is after Koa's error handler has
 * removed those that were set earlier. The newest callback runs first, and none runs twice.
 */
export function beforeHeaders(res: HookedResponse, callback: Callback): void {
  const { writeHead, [HEAD]: state } = res as { writeHead?: WriteHead; [HEAD]?: HeadState };
  if (state && !state.callbacks.includes(callback)) state.callbacks.unshift(callback);
  // Koa itself does not use `writeHead`, so a mock response may lack it.
  if (state || !writeHead) return;
  res[HEAD] = new HeadState(writeHead, [callback]);
  res.writeHead = writeHeadAfterCallbacks;
}

function writeHeadAfterCallbacks(this: HookedResponse, ...args: unknown[]): ServerResponse {
  const state = this[HEAD];
  // Code that copies the properties of `res` to another response may skip the symbol.
  if (!state) return (this.constructor.prototype as HeadState).writeHead.apply(this, args);
  if (!this.headersSent) {
    // The arguments are `(status, headers?)` or `(status, message, headers?)`.
    const index = args[2] ? 2 : 1;
    const headers = args[index];
    if (headers && typeof headers === 'object') {
      setHeaders(this, headers);
      args.length = index;
    }
    for (const callback of state.callbacks) callback(this);
  }
  return state.writeHead.apply(this, args);
}

/**
 * Sets the headers that were passed to `writeHead`, so that the callbacks see them. Once any header
 * is set, Node would also reject a list of pairs, and keep only one value of a repeated name.
 */
function setHeaders(res: ServerResponse, headers: object): void {
  const list = (Array.isArray(headers) ? headers : Object.entries(headers)) as unknown[];
  const flat = Array.isArray(list[0]) ? list.flat() : list;
  const seen = new Set<string>();
  for (let index = 0; index < flat.length; index += 2) {
    const [name, value] = flat.slice(index, index + 2) as [string, OutgoingHttpHeader];
    const isRepeated = seen.has(name.toLowerCase());
    res.setHeader(name, isRepeated ? [res.getHeader(name), value].flat().map(String) : value);
    seen.add(name.toLowerCase());
  }
}
