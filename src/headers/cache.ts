const MAX_KEY_LENGTH = 512;
const MAX_ENTRIES = 512;
const MAX_BYTES = 512 * 1024;
const MAX_HITS = 255;
const RECENT_HASH_SLOTS = 4096;
/** The estimated size of a slot in the map, an `Entry`, and a small object for its value. */
const ENTRY_BYTES = 256;

interface Entry<T> {
  value: T;
  bytes: number;
  hits: number;
}

/**
 * A cache keyed by header text, with limits on its entries and its bytes. A header is stored only
 * when it is seen for the second time, and the least used entries are evicted first. So a flood of
 * unique headers costs little, and does not evict the common headers.
 */
export class Cache<T> {
  readonly #entries = new Map<string, Entry<T>>();
  /**
   * Hashes of recent keys. A collision is harmless: a key is only stored a little sooner or later.
   */
  readonly #recentHashes = new Int32Array(RECENT_HASH_SLOTS);
  #bytes = 0;

  get(key: string): T | undefined {
    const entry = this.#entries.get(key);
    if (entry && entry.hits < MAX_HITS) entry.hits++;
    return entry?.value;
  }

  /** Records that `key` was seen. Returns true if it was seen recently and is not too long. */
  shouldStore(key: string): boolean {
    if (key.length > MAX_KEY_LENGTH) return false;
    const hash = fnv1a(key);
    const slot = (hash >>> 8) % RECENT_HASH_SLOTS;
    const seen = this.#recentHashes[slot] === hash;
    this.#recentHashes[slot] = hash;
    return seen;
  }

  /**
   * Stores a value whose estimated size is `valueBytes`. The key and the value's strings must come
   * from `copy`, or they may keep more memory alive than is counted.
   */
  set(key: string, value: T, valueBytes: number): void {
    const old = this.#entries.get(key);
    const bytes = ENTRY_BYTES + estimateBytes(key) + valueBytes;
    this.#entries.set(key, { value, bytes, hits: old?.hits ?? 0 });
    this.#bytes += bytes - (old?.bytes ?? 0);
    if (this.#exceeds(1)) this.#evict();
  }

  /** Frees half of the room at once, so that most writes do no eviction at all. */
  #evict(): void {
    while (this.#exceeds(0.5)) {
      for (const [key, entry] of this.#entries) {
        if (entry.hits > 0) {
          entry.hits >>= 1;
        } else {
          this.#entries.delete(key);
          this.#bytes -= entry.bytes;
        }
      }
    }
  }

  #exceeds(share: number): boolean {
    return this.#entries.size > MAX_ENTRIES * share || this.#bytes > MAX_BYTES * share;
  }
}

/**
 * Copies a string, because in V8 a slice keeps the whole original string in memory. The copy is a
 * property key, so V8 interns it, and compares it with a literal without reading either of them.
 */
export function copy(text: string): string {
  return Object.keys({ __proto__: null, [text]: 0 })[0]!;
}

/** Returns an upper bound for the heap bytes taken by a string and a reference to it. */
export function estimateBytes(text: string): number {
  return 48 + 2 * text.length;
}

function fnv1a(text: string): number {
  let hash = 0x811c9dc5 | 0;
  for (let index = 0; index < text.length; index++) {
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  }
  return hash;
}
