import parseRange from 'range-parser';
import { type ExtendedRequest, readHeader } from './settings';

export const clientMembers: ThisType<ExtendedRequest> = {
  get xhr(): boolean {
    return /^xmlhttprequest$/i.test(readHeader(this, 'x-requested-with') ?? '');
  },

  range(size: number, options?: parseRange.Options): ReturnType<typeof parseRange> | undefined {
    const header = readHeader(this, 'range');
    return header ? parseRange(size, header, options) : undefined;
  },
};
