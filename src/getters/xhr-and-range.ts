import type { Options } from 'range-parser';
import { parseRange } from '../headers/content/range';
import { type ExtendedRequest, readHeader } from './settings';
import { varyOn } from './vary';

export const xhrAndRangeMembers: ThisType<ExtendedRequest> = {
  get xhr(): boolean {
    varyOn(this, 'X-Requested-With');
    return /^xmlhttprequest$/i.test(readHeader(this, 'x-requested-with') ?? '');
  },

  range(size: number, options?: Options): ReturnType<typeof parseRange> | undefined {
    const header = readHeader(this, 'range');
    return header ? parseRange(header, size, options) : undefined;
  },
};
