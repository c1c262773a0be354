import { Cache, copy, isCacheable, weigh } from './cache';
import { parseParameters } from './parameters';
import { leadingValue } from './syntax';

/** A request's `Content-Type`. */
export interface ContentType {
  /** The media type, in lower case. */
  type: string;
  /** The values as sent, by lower-case name. */
  parameters: Record<string, string>;
}

interface BodyType {
  readonly type: string;
  readonly charset: string;
}

/** RFC 9110 §8.3.1. */
const MEDIA_TYPE = /^[\w!#$%&'*+.^`|~-]+\/[\w!#$%&'*+.^`|~-]+$/;

const bodyTypes = new Cache<BodyType>();

export function parseContentType(header: string): ContentType | undefined {
  const type = leadingValue(header);
  if (!MEDIA_TYPE.test(type)) return undefined;
  return { type: type.toLowerCase(), parameters: parseParameters(header) };
}

/** The media type and the charset in lower case, each `''` if there is none. */
export function readBodyType(header: string, cache: boolean): BodyType {
  if (!cache || !isCacheable(header)) return parseBodyType(header);
  return bodyTypes.get(header) ?? remember(copy(header));
}

function remember(header: string): BodyType {
  const bodyType = parseBodyType(header);
  bodyTypes.set(header, bodyType, weigh(bodyType.type) + weigh(bodyType.charset));
  return bodyType;
}

function parseBodyType(header: string): BodyType {
  const parsed = parseContentType(header);
  return { type: parsed?.type ?? '', charset: parsed?.parameters.charset?.toLowerCase() ?? '' };
}
