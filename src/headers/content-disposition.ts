import { decodeExtended, decodeRaw } from './decode';
import { safeFilename } from './filename';
import { type Parameters, parseParameters } from './parameters';
import { isToken, leadingValue } from './syntax';

/** A request's `Content-Disposition`. */
export interface Attachment {
  /** In lower case; `attachment` if the header names none. */
  type: string;
  /** Safe to join to a folder on Linux, macOS and Windows. */
  filename: string | undefined;
  /** Decoded but not made safe, by lower-case name. `name*` stands under `name`. */
  parameters: Record<string, string>;
}

/** Any other backslash is part of a Windows path that was sent unescaped. */
const QUOTED_PAIR = /\\(["\\])/g;

/** RFC 6266 §4.1. */
export function parseContentDisposition(header: string): Attachment {
  const type = leadingValue(header);
  const parameters = decode(parseParameters(header, QUOTED_PAIR));
  return {
    type: isToken(type) ? type.toLowerCase() : 'attachment',
    filename: safeFilename(parameters.filename ?? ''),
    parameters,
  };
}

function decode(raw: Parameters): Parameters {
  const decoded = Object.create(null) as Parameters;
  for (const [name, value] of Object.entries(raw)) {
    const plainName = name.slice(0, -1);
    // A damaged `filename*` is better than nothing, but not better than a `filename`.
    const text = name.endsWith('*') && decodeExtended(value, Boolean(raw[plainName]));
    if (text) decoded[plainName] = text;
    else decoded[name] ??= decodeRaw(value);
  }
  return decoded;
}
