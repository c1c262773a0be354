import { append } from 'vary';
import { Cache, copy, estimateBytes } from './cache';

const MAX_MEMOS_PER_HEADER = 16;
/** The estimated size of a memo without its strings, and of its slot in an array. */
const MEMO_BYTES = 64;

const cache = new Cache<{ names: string; joined: string; bytes: number }[]>();

/**
 * Adds `names` to the value of a `Vary` header, as the `vary` package does.
 *
 * Fast path: an app makes the same few calls for each request, so their results are cached.
 */
export function appendToVary(header: string, names: string, useCache: boolean): string {
  if (!useCache) return append(header, names);
  const memos = cache.get(header);
  for (const memo of memos ?? []) if (memo.names === names) return memo.joined;
  if (!memos && !cache.shouldStore(header)) return append(header, names);

  const joined = copy(append(header, names));
  const bytes = MEMO_BYTES + estimateBytes(names) + estimateBytes(joined);
  const memo = { names: copy(names), joined, bytes };
  const newMemos = [memo, ...(memos ?? [])].slice(0, MAX_MEMOS_PER_HEADER);
  const totalBytes = newMemos.reduce((sum, { bytes }) => sum + bytes, 0);
  cache.set(copy(header), newMemos, totalBytes);
  return joined;
}
