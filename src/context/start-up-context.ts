import { shared } from '../shared';
import { captureContext } from './other-libraries';

/**
 * The async context in which this package was loaded. It belongs to no request. Unlike `detach`,
 * entering it also leaves other libraries' context behind, and it costs far less on Node 24.
 */
export const startUpContext = shared('startUpContext', captureContext);
