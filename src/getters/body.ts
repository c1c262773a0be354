import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Http2Stream } from 'node:http2';
import { type Attachment, parseContentDisposition } from '../headers/content/content-disposition';
import { type ContentType, parseContentType, readBodyType } from '../headers/content/content-type';
import { createView, type ExtendedRequest, KOA_REQUEST, readHeader, SETTINGS } from './settings';

export const bodyMembers: ThisType<ExtendedRequest> = {
  get type(): string {
    return readBodyType(readHeader(this, 'content-type') ?? '', this[SETTINGS].cache).type;
  },

  get charset(): string {
    return readBodyType(readHeader(this, 'content-type') ?? '', this[SETTINGS].cache).charset;
  },

  get contentType(): ContentType | undefined {
    return parseContentType(readHeader(this, 'content-type') ?? '');
  },

  /** Calls Koa's own `is`, which sees only the media type that our parser has found. */
  is(...types: unknown[]): unknown {
    const { is } = this[KOA_REQUEST] as { is: (...types: unknown[]) => unknown };
    const headers = correctedHeaders(this);
    if (!headers) return is.apply(this, types);
    return is.apply(createView(this, { headers } as IncomingMessage), types);
  },

  get attachment(): Attachment | undefined {
    const header = readHeader(this, 'content-disposition');
    return header ? parseContentDisposition(header) : undefined;
  },
};

/** The headers to show to Koa's `is`, or `undefined` if the request's own will do. */
function correctedHeaders(request: ExtendedRequest): IncomingHttpHeaders | undefined {
  const { headers, stream } = request.req as IncomingMessage & { stream?: Http2Stream };
  const sent = readHeader(request, 'content-type') ?? '';
  const { type } = readBodyType(sent, request[SETTINGS].cache);
  // Koa looks for a body in the headers, but HTTP/2 needs no header for one (RFC 9113 §8.1).
  const hasUndeclaredBody = stream?.endAfterHeaders === false && !headers['content-length'];
  if (type === sent && !hasUndeclaredBody) return undefined;

  const framing = hasUndeclaredBody ? { 'transfer-encoding': 'chunked' } : {};
  return { ...headers, ...framing, 'content-type': type };
}
