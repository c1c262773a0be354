import { currentScope, enterRequest } from '../context/storage';
import { waitUntil } from '../lifetime/wait-until';
import type { RequestRecord } from '../record/request-record';
import type { ComposedMiddleware } from './middleware-promise';

/**
 * Handles a second call of `app.handleRequest` with the same `ctx`, as in an internal redirect. It
 * is still the same request, so it keeps its values, and does not end before this call has settled.
 */
export function handleAgain(
  record: RequestRecord,
  handleRequest: (middleware: ComposedMiddleware) => Promise<void>,
  middleware: ComposedMiddleware,
): Promise<void> {
  function recordFailure(error: unknown): never {
    record.tracker.middlewareFailed(error);
    throw error;
  }

  // A caller inside the request keeps its `withState` branch and its transaction.
  const scope = currentScope();
  return enterRequest(scope?.record === record ? scope : record, () => {
    const handled = handleRequest((ctx) => middleware(ctx).catch(recordFailure));
    waitUntil(Promise.allSettled([handled]));
    return handled;
  });
}
