// A request is stuck if its response has closed, but it waits for a promise that never settles.
// With `endTimeout`, we end such a request by force. Without it, we can only warn.
import type { Context } from 'koa';
import { detach } from '../context/current-ctx';
import { runInArrivalContext } from '../context/other-libraries';
import { codedError } from '../errors';
import { shared } from '../shared';
import type { RequestRecord } from './record';
import { emitAppError, reportError } from './report-error';

const WARN_AFTER_MS = 30_000;

const LIKELY_CAUSES =
  'Likely causes: Express middleware that responds through koa-connect, a callback that is never ' +
  'called, a wait for an event that has already fired, or a call with no time limit.';

const warnedApps = shared('warnedApps', () => new WeakSet<object>());

/** Ends the request in `ms` milliseconds and calls `onTimeout`, unless it has ended before then. */
export function startEndTimeout(record: RequestRecord, ms: number, onTimeout: () => void): void {
  const { ctx, tracker } = record;

  function forceEnd(): void {
    const error = codedError(
      'ERR_END_TIMEOUT',
      `The response to ${quotedPath(ctx)} closed ${ms} ms ago, but its middleware or background ` +
        `work has not finished, so endTimeout has ended the request. ${LIKELY_CAUSES}`,
      tracker.outcome.error,
    );
    tracker.forceEnd(error, () => void emitAppError(ctx, error));
    onTimeout();
  }
  tracker.setTimer(ms, () => runInArrivalContext(record, forceEnd));
}

/** Call this before the values of a request are disposed of under a body that has not stopped. */
export function reportStuckBody(record: RequestRecord, ms: number): void {
  const { ctx, tracker } = record;
  tracker.timeoutError = codedError(
    'ERR_END_TIMEOUT',
    `The response to ${quotedPath(ctx)} closed ${ms} ms ago, but its body stream has not stopped, ` +
      'so its perRequest values are being disposed of. Wake an idle generator with ctx.signal, ' +
      'and set a time limit on whatever else it awaits.',
    tracker.outcome.error,
  );
  reportError(record, tracker.timeoutError);
}

/** Prints a warning later, unless the returned timer is cleared. Each app warns at most once. */
export function startWarningTimer(ctx: Context): NodeJS.Timeout | undefined {
  // Apps made by `Object.create(app)` share `app.request`. A mock `ctx` may have no app.
  const app: object = ctx.app?.request ?? process;
  if (warnedApps.has(app)) return undefined;
  // A closure or the async context would keep the request in memory, so use `bind` and `detach`.
  const warnLater = warn.bind(undefined, app, quotedPath(ctx));
  const timer = detach(() => setTimeout(warnLater, WARN_AFTER_MS));
  // Under jsdom, a timer is a number and has no `unref`.
  timer.unref?.();
  return timer;
}

function warn(app: object, path: string): void {
  if (warnedApps.has(app)) return;
  warnedApps.add(app);
  process.emitWarning(
    `koa-ambient: the response to ${path} was closed ${WARN_AFTER_MS / 1000} seconds ago, but its ` +
      'middleware has not settled, so no onEnd callback or dispose function can run. ' +
      `${LIKELY_CAUSES} To end such requests, set extend(app, { endTimeout }). ` +
      'See also the recipe "Express middleware".',
  );
}

/** The path for a log message. It leaves out the query string, which may contain a secret. */
function quotedPath(ctx: Context): string {
  return JSON.stringify(String(ctx.originalUrl).split('?', 1)[0]);
}
