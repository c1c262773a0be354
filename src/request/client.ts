import parseRange from 'range-parser';
import { type ExtendedRequest, readHeader } from './settings';

export const clientMembers: ThisType<ExtendedRequest> = {
  get xhr(): boolean {
    return readHeader(this, 'x-requested-with')?.toLowerCase() === 'xmlhttprequest';
  },

  range(size: number, options?: parseRange.Options): ReturnType<typeof parseRange> | undefined {
    const header = readHeader(this, 'range');
    return header ? parseRange(size, header, options) : undefined;
  },
};
