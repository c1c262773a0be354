import { isToken, trimSpace } from './syntax';

export type Parameters = Record<string, string>;

/** RFC 9110 §5.6.6. A quoted value counts as one only if it closes where a value can end. */
const PARAMETER = /(?:^|;)([^;=]*)=[ \t]*(?:"((?:[^"\\]|\\.)*)"(?=[ \t]*(?:[;,]|$))|([^;]*))/g;
const QUOTED_PAIR = /\\(.)/g;

/**
 * Reads the `name=value` pairs of a header, by lower-case name. The first of a name counts, but a
 * broken one (empty, or badly quoted) ends at the next semicolon and gives way to a good one.
 * `content-type` and `content-disposition` lose all that follows an open quote.
 */
export function parseParameters(header: string, quotedPair: RegExp = QUOTED_PAIR): Parameters {
  const parameters = Object.create(null) as Parameters;
  const broken: [name: string, value: string][] = [];

  PARAMETER.lastIndex = 0;
  for (let match; (match = PARAMETER.exec(header));) {
    const [, rawName = '', quoted, bare = ''] = match;
    const name = trimSpace(rawName).toLowerCase();
    if (!isToken(name)) continue;

    if (quoted !== undefined) {
      parameters[name] ??= quoted.includes('\\') ? quoted.replace(quotedPair, '$1') : quoted;
    } else if (bare === '' || bare.startsWith('"')) {
      broken.push([name, withinQuotes(trimSpace(bare))]);
    } else {
      parameters[name] ??= trimSpace(bare);
    }
  }

  for (const [name, value] of broken) parameters[name] ??= value;
  return parameters;
}

/** From the opening quote to the last one, or to the end if it never closes. */
function withinQuotes(value: string): string {
  const last = value.lastIndexOf('"');
  return value.slice(1, last > 0 ? last : undefined);
}
