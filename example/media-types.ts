import type { Upload } from './documents';

/**
 * The types that a browser never runs. A download header is not enough for the others, because a
 * page can still load a download with a `script` tag.
 */
const PASSIVE_TYPES = new Set([
  'application/json',
  'application/zip',
  'image/gif',
  'image/jpeg',
  'image/png',
  'image/webp',
  'text/csv',
  'text/plain',
]);

/** The `Content-Type` to serve an upload with: the one that it came with, if that is safe. */
export function contentTypeOf({ type, charset }: Upload): string {
  if (!PASSIVE_TYPES.has(type)) return 'application/octet-stream';
  return charset ? `${type}; charset=${charset}` : type;
}
