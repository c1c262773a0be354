// Stay on `mime-types` 2, which Koa's `accepts` uses. In `mime-types` 3, `js` and eleven other
// extensions map to different media types.
import { lookup } from 'mime-types';
import Negotiator from 'negotiator';
import { parseList } from './list';

const UTF8_PARAMETER = /;[ \t]*charset[ \t]*=[ \t]*(?:utf-?8|"utf-?8")(?=[ \t]*(?:;|$))/gi;
const UTF8 = /^utf-?8$/i;
const CHARSET_PARAMETER = /;[ \t]*charset[ \t]*=/i;
/** Fast path: most headers skip `repair`. */
const MAY_NEED_REPAIR = /utf-?8|(?:^|,)[ \t]*\*(?!\/)/i;

/** The media types that an `Accept` header asks for, best first. */
export function listMediaTypes(header: string | undefined): string[] {
  const accept = header || '*/*';
  return negotiator(
    MAY_NEED_REPAIR.test(accept) ? repair(accept, false).join() : accept,
  ).mediaTypes();
}

/** The offer, a media type or an extension, that suits an `Accept` header best. */
export function chooseMediaType(header: string | undefined, offers: string[]): string | undefined {
  if (!header) return offers[0];
  const types = offers.map((offer) => (offer.includes('/') ? offer : lookup(offer) || ''));

  // An offer without a charset must match a range with `charset=utf-8`. Normally that parameter is
  // dropped from the header, which keeps the client's order. But if any offer names a charset, the
  // charsets must be compared, so the other offers are given `charset=utf-8` instead.
  const compareCharsets = types.some(namesCharset);
  const candidates = compareCharsets ? types.map(withCharset) : types;
  const accept = MAY_NEED_REPAIR.test(header)
    ? withoutRepeats(repair(header, !compareCharsets)).join()
    : header;
  const best = negotiator(accept).mediaType(candidates);
  return best && offers[candidates.indexOf(best)];
}

function negotiator(accept: string): Negotiator {
  return new Negotiator({ headers: { accept } });
}

/**
 * Returns the header's ranges, with a lone `*` rewritten as the full wildcard range, and with a
 * UTF-8 charset dropped or normalized.
 */
function repair(header: string, dropUtf8: boolean): string[] {
  return parseList(header).map(({ text, value, parameters }) => {
    const range = value === '*' ? text.replace('*', '*/*') : text;
    if (!UTF8.test(parameters.charset ?? '')) return range;
    return range.replace(UTF8_PARAMETER, dropUtf8 ? '' : ';charset=utf-8');
  });
}

/**
 * `negotiator` parses each offer again for each range, and a header has room for 8,000 lone stars.
 * Among equal ranges it uses the last one, so that is the one to keep.
 */
function withoutRepeats(ranges: string[]): string[] {
  return [...new Set(ranges.toReversed())].reverse();
}

function namesCharset(type: string): boolean {
  return CHARSET_PARAMETER.test(type);
}

function withCharset(type: string): string {
  return namesCharset(type) ? repair(type, false).join() : `${type};charset=utf-8`;
}
