// A "late reader" is code that starts to read `ctx.req` after the client has disconnected, such as
// a body parser behind slow middleware. Node emits no more events, so it would wait forever.
import { runInArrivalContext } from '../../context/other-libraries';
import { nextTurn } from '../../next-turn';
import type { RequestRecord } from '../../request/record';
import { emitAppError } from '../../request/report-error';
import { callCloseListener, callListener } from './call';
import type { Listener } from './intercept';

/**
 * Call this when an aborted request closes. Whenever code starts to read the request after that,
 * the listeners that were added too late receive the `aborted`, `error` and `close` events.
 */
export function replayEventsForLateReaders(record: RequestRecord): void {
  const { req } = record.ctx;
  // A mock request may not be a stream at all.
  if (!req.resume) return;
  const lateListeners = { aborted: new Set<Listener>(), error: new Set(), close: new Set() };
  type EventName = keyof typeof lateListeners;

  function replay(event: EventName, ...args: unknown[]): void {
    const toCall: Listener[] = [];
    // A function may have been added twice, once in time and once late. Search from the end of the
    // list to find the late entry. Raw listeners include the wrappers by which `once` removes
    // itself.
    for (const raw of (req.rawListeners(event) as Listener[]).reverse()) {
      const original = raw.listener ?? raw;
      if (!lateListeners[event].has(original)) continue;
      lateListeners[event].delete(original);
      toCall.unshift(raw);
    }
    const call = event === 'close' ? callCloseListener : callListener;
    for (const listener of toCall) {
      try {
        call(record, listener, req, args);
      } catch (error) {
        void emitAppError(record.ctx, error);
      }
    }
  }

  async function replayAll(): Promise<void> {
    // Let the reader add all of its listeners first.
    await nextTurn();
    replay('aborted');
    // Over HTTP/2, a reset does not come with an error.
    if (req.errored) replay('error', req.errored);
    replay('close');
  }

  function onReadingStarted(): void {
    void runInArrivalContext(record, replayAll);
  }

  req.on('newListener', (event: string, listener: Listener) => {
    if (event === 'data' || event === 'readable') onReadingStarted();
    else if (Object.hasOwn(lateListeners, event)) lateListeners[event as EventName].add(listener);
  });
  const resume = req.resume.bind(req);
  req.resume = () => {
    onReadingStarted();
    return resume();
  };
}
