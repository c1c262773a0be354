import parse, { type Options } from 'range-parser';
import { trimSpace } from '../syntax';

const SUFFIX = /^-\s*(\d+)$/;

/** Parses a `Range` header, after repairing two valid forms that `range-parser` rejects. */
export function parseRange(
  header: string,
  size: number,
  options?: Options,
): ReturnType<typeof parse> {
  const listStart = header.indexOf('=') + 1;
  const ranges = header
    .slice(listStart)
    .split(',')
    // RFC 9110 §5.6.1.2: empty list elements are ignored.
    .filter((range) => trimSpace(range) !== '')
    .map((range) => limitSuffix(range, size));
  // RFC 9110 §14.1: the unit is case-insensitive.
  return parse(size, header.slice(0, listStart).toLowerCase() + ranges.join(','), options);
}

/** RFC 9110 §14.1.2: a suffix range (`-500`) that is longer than the file means the whole file. */
function limitSuffix(range: string, size: number): string {
  const length = Number(SUFFIX.exec(range.trim())?.[1]);
  return length > size ? `-${size}` : range;
}
