import { runInCtx } from 'koa-ambient';
import { deleteDocumentsBefore } from './documents';
import { log } from './log';

const KEEP_MS = 30 * 24 * 60 * 60 * 1000;

/** The clean-up job: the same repository and log as the routes use, with no request. */
export function expireDocuments(): Promise<void> {
  return runInCtx({ state: { user: 'job:expire' } }, async () => {
    try {
      log('expired', { count: await deleteDocumentsBefore(new Date(Date.now() - KEEP_MS)) });
    } catch (error) {
      log('could not expire', { error: String(error) });
    }
  });
}
