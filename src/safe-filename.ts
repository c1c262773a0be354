import { safeFilename as sanitize } from './headers/content/filename';

/**
 * Turns a client's filename into one that is safe to join to a folder path on Linux, macOS and
 * Windows. It returns `undefined` if nothing usable is left, or if `name` is not a string. The
 * result can still be `.htaccess`, or the name of an existing file.
 *
 * @example
 * safeFilename('../../résumé.pdf'); // 'résumé.pdf'
 */
export function safeFilename(name: string | null | undefined): string | undefined {
  // Do not throw. In a query string or a JSON body, the client chooses the type of a value.
  return typeof name === 'string' ? sanitize(name) : undefined;
}
