import { detach } from './current-ctx';
import { captureContext } from './other-libraries';

/**
 * The async context in which this package was loaded. It belongs to no request. Unlike `detach`,
 * entering it also leaves other libraries' context behind, and it costs far less on Node 24.
 */
// `detach` matters only if the package is first loaded during a request that another copy handles.
export const startUpContext = detach(captureContext);
