// A listener that is not declared `async` may return a promise that the app also awaits elsewhere.
// Once we catch such a promise, Node can no longer tell whether the app has handled it. Rethrowing
// the error could then crash an app that has already handled it. So we leave these promises alone
// until this library has created an error in the request, which is rare.
import { isLibraryError } from '../context/library-errors';
import { reportError } from '../lifetime/report-error';
import type { RequestRecord } from '../record/request-record';

type Waiting = Set<WeakRef<Promise<unknown>>>;

/** One promise can come from many calls, or through several of our wrappers. */
const seenPromises = new WeakSet<Promise<unknown>>();
const caughtPromises = new WeakSet<Promise<unknown>>();
const waitingByRecord = new WeakMap<RequestRecord, Waiting>();
/** Forgets the promises that were collected, or a long upload would make the set grow forever. */
const onCollection = new FinalizationRegistry<() => void>((removeFromSet) => removeFromSet());

export function watchAfterLibraryError(record: RequestRecord, promise: Promise<unknown>): void {
  if (seenPromises.has(promise)) return;
  seenPromises.add(promise);
  if (record.hasLibraryError) {
    reportRejection(record, promise);
    return;
  }

  const waiting = waitingByRecord.get(record) ?? startWaiting(record);
  const reference = new WeakRef(promise);
  waiting.add(reference);
  onCollection.register(promise, waiting.delete.bind(waiting, reference));
}

function startWaiting(record: RequestRecord): Waiting {
  const waiting: Waiting = new Set();
  waitingByRecord.set(record, waiting);
  record.onFirstLibraryError = () => {
    for (const reference of waiting) reportRejection(record, reference.deref());
  };
  return waiting;
}

/** Sends our error to the app's `error` event, and prints any other. It does so only once. */
export function reportRejection(
  record: RequestRecord,
  promise: Promise<unknown> | undefined,
): void {
  if (!promise || caughtPromises.has(promise)) return;
  caughtPromises.add(promise);
  promise.catch((error: unknown) => {
    if (isLibraryError(error)) reportError(record, error);
    else console.error(error);
  });
}
