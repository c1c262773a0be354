import { expect } from 'chai';
import { during } from '../support/http.mjs';

describe('ctx.xhr', () => {
  it('matches XMLHttpRequest in any case', async () => {
    const read = (value) =>
      during((ctx) => ctx.xhr, { headers: value && { 'x-requested-with': value } });
    expect(await read('xmlHTTPrequest')).to.equal(true);
    expect(await read('com.example.app')).to.equal(false);
    expect(await read()).to.equal(false);
  });
});

describe('ctx.range()', () => {
  it('gives the unit in lower case', async () => {
    const headers = { range: 'Bytes=0-9' };
    expect(await during((ctx) => ctx.range(10).type, { headers })).to.equal('bytes');
  });

  for (const [range, options, expected] of [
    [undefined, undefined, undefined],
    [
      'bytes=0-4,-2',
      undefined,
      [
        { start: 0, end: 4 },
        { start: 8, end: 9 },
      ],
    ],
    ['bytes=0-4,3-', { combine: true }, [{ start: 0, end: 9 }]],
    ['bytes=-1000', undefined, [{ start: 0, end: 9 }]],
    [`bytes=2-3, -${'9'.repeat(400)}`, { combine: true }, [{ start: 0, end: 9 }]],
    ['bytes=-0', undefined, -1],
    ['bytes=20-', undefined, -1],
    ['bytes', undefined, -2],
    [
      'bytes=0-1, , 4-5,',
      undefined,
      [
        { start: 0, end: 1 },
        { start: 4, end: 5 },
      ],
    ],
    ['bytes=,\t,, -1000 ,', undefined, [{ start: 0, end: 9 }]],
    ['bytes=,20-', undefined, -1],
    ['bytes=', undefined, -2],
    ['bytes=, ,', undefined, -2],
    ['bytes=0-1,,x', undefined, -2],
    [',0-1', undefined, -2],
  ]) {
    it(`reads ${range}`, async () => {
      const headers = range && { range };
      expect(await during((ctx) => ctx.range(10, options), { headers })).to.eql(expected);
    });
  }
});
