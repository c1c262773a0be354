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
 * Whether a list has far more parameters than any client sends. The parser stores them as an
 * object's keys, and V8 is slow at new keys. For the key `999`, it allocates a thousand slots.
 */
export function hasTooManyParameters(header: string): boolean {
  return (header.match(PARAMETER_OTHER_THAN_WEIGHT)?.length ?? 0) > MAX_PARAMETERS;
}
