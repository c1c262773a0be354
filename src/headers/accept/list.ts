import { parse } from 'content-type';

const MAX_PARAMETERS = 64;
const PARAMETER_OTHER_THAN_WEIGHT = /;(?![ \t]*q[ \t]*=)[^;,=]*=/gi;

export interface Member {
  /** The whole member as it was written, parameters included. */
  text: string;
  /** The text before the parameters, in lower case. */
  value: string;
  parameters: Record<string, string>;
}

/** Splits an `Accept`-like list with the parser that `negotiator` uses, so that both agree. */
export function parseList(header: string): Member[] {
  const members: Member[] = [];
  for (let start = 0; start < header.length;) {
    const { type, parameters, index } = parse(header, { comma: true, start });
    if (type) members.push({ text: header.slice(start, index), value: type, parameters });
    start = index + 1;
  }
  return members;
}

/**
 * Cuts off a list that has far more parameters than any client sends. The parser stores them as an
 * object's keys, and V8 is slow at new keys. For the key `999`, it allocates a thousand slots.
 */
export function limitParameters(header: string): string {
  // `matchAll` would copy the pattern on each call, which costs more than the search.
  PARAMETER_OTHER_THAN_WEIGHT.lastIndex = 0;
  for (let count = 1; ; count++) {
    const match = PARAMETER_OTHER_THAN_WEIGHT.exec(header);
    if (!match) return header;
    if (count > MAX_PARAMETERS) return header.slice(0, match.index);
  }
}
