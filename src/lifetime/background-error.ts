import { runInArrivalContext } from '../context/other-libraries';
import { deriveScope, type Scope } from '../context/scope';
import { emitAppError } from '../errors';

/**
 * Sends an error that no caller can catch to the app's `error` event.
 *
 * The listeners run outside every transaction. The transactions of `scope` may have ended, and a
 * listener that saves the error to the database would then throw `ERR_TRANSACTION_ENDED`. For the
 * same reason, other libraries' async context is reset to what it was when the request arrived.
 */
export function reportBackgroundError(scope: Scope, error: unknown): void {
  const { ctx } = scope.record;
  void runInArrivalContext(deriveScope(scope, { transaction: undefined }), () =>
    emitAppError(ctx, error),
  );
}
