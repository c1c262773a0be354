import type { Attachment } from './headers/content/content-disposition';
import type { ContentType } from './headers/content/content-type';

type Trimmed<S> = S extends ` ${infer R}` ? Trimmed<R> : S extends `${infer L} ` ? Trimmed<L> : S;

/**
 * Splits a list of offers, so `'json, html'` becomes `'json' | 'html'`. If the list contains
 * quotes, a comma may be part of a parameter, and the result is `string`.
 */
export type Offers<S> = S extends `${string}"${string}`
  ? string
  : S extends `${infer First},${infer Rest}`
    ? Trimmed<First> | Offers<Rest>
    : Trimmed<S>;

/** The type of `accepts`, `acceptsCharsets`, `acceptsEncodings` and `acceptsLanguages`. */
export interface Negotiation {
  /** Returns everything that the client accepts, in its order of preference. */
  (): string[];
  /** Returns the offer that the client prefers, or `false` if it accepts none of them. */
  <const Offer extends string>(...offers: Offer[]): Offers<Offer> | false;
  /** Returns the offer that the client prefers, or `false` if it accepts none of them. */
  <const Offer extends string>(offers: readonly Offer[]): Offers<Offer> | false;
}

/**
 * The requested ranges, with their unit as `type`. It is -1 if no range can be satisfied, and -2 if
 * the header is malformed.
 */
export type Ranges = ({ start: number; end: number }[] & { type: string }) | -1 | -2;

/** The new members that are on both `ctx` and `ctx.request`. */
interface SharedMembers {
  /** Whether `X-Requested-With` is `XMLHttpRequest`. Reading it adds that header to `Vary`. */
  xhr: boolean;
  /**
   * Parses the `Range` header for a resource of `size` bytes. It returns `undefined` if there is no
   * such header. With `combine`, overlapping and adjacent ranges are merged.
   */
  range(size: number, options?: { combine?: boolean }): Ranges | undefined;
  /** A generated id, or the one that your proxy sent if the `requestId.header` option is set. */
  requestId: string;
  /** When the request arrived, in milliseconds since the epoch. */
  startedAt: number;
  /**
   * A signal that is aborted if the connection closes before the whole response has been sent.
   *
   * It is not aborted once the client has all the bytes that `Content-Length` declared, nor when we
   * answer an HTTP/2 request without reading its upload. On Bun 1.3, a disconnect after the request
   * body has been read is noticed only when the app ends the response.
   */
  signal: AbortSignal;
}

// The four `accepts*` methods are repeated in both interfaces. Koa declares them too, and a member
// that is inherited from `SharedMembers` could not override that declaration.
declare module 'koa' {
  interface BaseContext extends SharedMembers {
    /** Chooses the best media type, by the `Accept` header. */
    accepts: Negotiation;
    /** Chooses the best charset, by the `Accept-Charset` header. */
    acceptsCharsets: Negotiation;
    /** Chooses the best encoding, by the `Accept-Encoding` header. */
    acceptsEncodings: Negotiation;
    /** Chooses the best language, by the `Accept-Language` header. */
    acceptsLanguages: Negotiation;
  }

  interface BaseRequest extends SharedMembers {
    /** Chooses the best media type, by the `Accept` header. */
    accepts: Negotiation;
    /** Chooses the best charset, by the `Accept-Charset` header. */
    acceptsCharsets: Negotiation;
    /** Chooses the best encoding, by the `Accept-Encoding` header. */
    acceptsEncodings: Negotiation;
    /** Chooses the best language, by the `Accept-Language` header. */
    acceptsLanguages: Negotiation;
    /**
     * The address at the other end of the socket, which may be a proxy. It can still be read after
     * a client disconnect. It is `''` on a Unix socket.
     */
    peer: string;
    /**
     * The parsed `Content-Type` header of the request, or `undefined` if it is missing or invalid.
     */
    contentType: ContentType | undefined;
    /** The parsed `Content-Disposition` header of the request, or `undefined` if it is missing. */
    attachment: Attachment | undefined;
  }
}
