import Negotiator from 'negotiator';

/** The server's order among encodings that the client weighs equally. */
export type Order = readonly string[] | undefined;

/** `@types/negotiator` describes `negotiator` 0.6, which had no `preferred` option. */
interface OrderedNegotiator {
  encodings(offers: string[] | undefined, options: { preferred: Order }): string[];
}

/** RFC 9110 §8.4.1.1 and §8.4.1.3: `x-compress` and `x-gzip` mean `compress` and `gzip`. */
const LEGACY_NAME = /(^|,)([ \t]*)x-(gzip|compress)(?=[ \t]*(?:[;,]|$))/gi;

/** The encodings that an `Accept-Encoding` header asks for, best first. */
export function listEncodings(header = '', order: Order): string[] {
  const renamed = dropLegacyPrefix(header);
  const encodings = negotiate(renamed, undefined, order);
  return renamed === header ? encodings : [...new Set(encodings)];
}

/** The offer that suits an `Accept-Encoding` header best. */
export function chooseEncoding(header = '', offers: string[], order: Order): string | undefined {
  const names = offers.map(dropLegacyPrefix);
  const [best] = negotiate(dropLegacyPrefix(header), names, order);
  return best && offers[names.indexOf(best)];
}

function negotiate(header: string, offers: string[] | undefined, order: Order): string[] {
  const negotiator: OrderedNegotiator = new Negotiator({ headers: { 'accept-encoding': header } });
  return negotiator.encodings(offers, { preferred: order?.map(dropLegacyPrefix) });
}

function dropLegacyPrefix(encodings: string): string {
  return encodings.replace(LEGACY_NAME, '$1$2$3');
}
