import Negotiator from 'negotiator';
import { Cache, copy, estimateBytes } from '../cache';
import { trimSpace } from '../syntax';
import { chooseEncoding, listEncodings, type Order } from './encodings';
import { chooseLanguage, listLanguages } from './languages';
import { hasTooManyParameters, parseList } from './list';
import { chooseMediaType, listMediaTypes } from './media-types';

/**
 * The best of the server's offers, or `false` if the client accepts none. For a call without
 * offers, it is the list of everything that the client accepts.
 */
export type Answer = string | false | string[];

/** The part of an app's `Settings` that negotiation reads. */
export interface Preferences {
  readonly cache: boolean;
  readonly preferredEncodings: Order;
}

/** One of the four `Accept*` headers: the functions that read it, and its cached answers. */
export interface AcceptHeader {
  list(header: string | undefined, order: Order): string[];
  choose(header: string | undefined, offers: string[], order: Order): string | undefined;
  readonly memos: Cache<Memo[]>;
}

/** The cached answer for one header value and one list of offers. */
interface Memo {
  offers: string[];
  order: Order;
  answer: Answer;
  bytes: number;
}

/** The cache key for a missing header, which differs from an empty one. HTTP cannot carry a NUL. */
const ABSENT = '\0';
const MAX_MEMOS_PER_HEADER = 16;
/** The estimated size of a memo, its two arrays, and the room that V8 leaves in them for growth. */
const MEMO_BYTES = 512;

export const MEDIA_TYPES: AcceptHeader = {
  list: listMediaTypes,
  choose: chooseMediaType,
  memos: new Cache(),
};

export const LANGUAGES: AcceptHeader = {
  list: listLanguages,
  choose: chooseLanguage,
  memos: new Cache(),
};

export const ENCODINGS: AcceptHeader = {
  list: listEncodings,
  choose: chooseEncoding,
  memos: new Cache(),
};

export const CHARSETS: AcceptHeader = {
  list: (header) => charsets(header),
  choose: (header, offers) => charsets(header, offers)[0],
  memos: new Cache(),
};

/**
 * Answers an `accepts*` call.
 *
 * Fast path: a header that is in the cache with the same offers is not negotiated again.
 */
export function negotiate(
  acceptHeader: AcceptHeader,
  header: string | undefined,
  offers: readonly string[],
  { cache, preferredEncodings: order }: Preferences,
): Answer {
  const key = header ?? ABSENT;
  const useCache = cache && header !== ABSENT;
  const memos = useCache ? acceptHeader.memos.get(key) : undefined;
  let memo = memos?.find((memo) => memo.order === order && isSameList(memo.offers, offers));

  if (!memo) {
    const shouldStore = useCache && (memos || acceptHeader.memos.shouldStore(key));
    if (!shouldStore) return computeAnswer(acceptHeader, header, offers.map(String), order);
    const keyCopy = copy(key);
    memo = createMemo(acceptHeader, header && keyCopy, offers, order);
    const newMemos = [memo, ...(memos ?? [])].slice(0, MAX_MEMOS_PER_HEADER);
    const bytes = newMemos.reduce((sum, { bytes }) => sum + bytes, 0);
    acceptHeader.memos.set(keyCopy, newMemos, bytes);
  }
  return Array.isArray(memo.answer) ? [...memo.answer] : memo.answer;
}

function createMemo(
  acceptHeader: AcceptHeader,
  header: string | undefined,
  given: readonly string[],
  order: Order,
): Memo {
  const offers = given.map((offer) => copy(String(offer)));
  const answer = computeAnswer(acceptHeader, header, offers, order);
  // Each listed value is a slice of the header, or of a repaired copy of it, and keeps that whole
  // string in memory. So the header's size is counted too.
  const retained = Array.isArray(answer) ? [header ?? '', ...answer] : offers;
  return {
    offers,
    order,
    answer,
    bytes: retained.reduce((sum, text) => sum + estimateBytes(text), MEMO_BYTES),
  };
}

function computeAnswer(
  acceptHeader: AcceptHeader,
  header: string | undefined,
  offers: string[],
  order: Order,
): Answer {
  const value = header && trimSpace(header);
  // Reading only the start of such a header could miss a refusal, so it accepts nothing.
  if (value && hasTooManyParameters(value)) return offers.length === 0 ? [] : false;
  if (offers.length === 0) return acceptHeader.list(value, order);
  const separateOffers = offers.some((offer) => offer.includes(','))
    ? offers.flatMap(splitOffers)
    : offers;
  return acceptHeader.choose(value, separateOffers, order) || false;
}

function splitOffers(offers: string): string[] {
  return parseList(offers).map(({ text }) => text.trim());
}

function isSameList(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((item, index) => item === b[index]);
}

function charsets(header: string | undefined, offers?: string[]): string[] {
  return new Negotiator({ headers: { 'accept-charset': header } }).charsets(offers);
}
