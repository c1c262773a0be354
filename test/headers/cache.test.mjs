import { expect } from 'chai';
import Negotiator from 'negotiator';
import { contextOf, createApp, heapAfterCollection, replace } from '../support/http.mjs';

const METHODS = ['accepts', 'acceptsLanguages', 'acceptsEncodings', 'acceptsCharsets'];
const HEADERS = ['accept', 'accept-language', 'accept-encoding', 'accept-charset', 'content-type'];

function ask(app, text, offerLists) {
  const ctx = contextOf(app, Object.fromEntries(HEADERS.map((name) => [name, text])));
  for (const method of METHODS) for (const offers of [[], ...offerLists]) ctx[method](offers);
  return [ctx.request.type, ctx.request.charset];
}

/** The `Accept` headers that reach negotiator during the test. */
function watchNegotiator() {
  const parsed = [];
  const mediaTypes = replace(Negotiator.prototype, 'mediaTypes', function (offers) {
    parsed.push(this.request.headers.accept);
    return mediaTypes.call(this, offers);
  });
  return parsed;
}

describe('the caches', () => {
  it('remember a header from its second request on, unless cache is false', () => {
    const parsed = watchNegotiator();
    for (const cache of [true, true, true, true, false, false, false]) {
      contextOf(createApp({}, { cache }), { accept: `cache/${cache}` }).accepts('json');
    }
    expect(parsed).to.eql([...Array(2).fill('cache/true'), ...Array(3).fill('cache/false')]);
  });

  it('remember no header of more than 512 characters', () => {
    const parsed = watchNegotiator();
    for (const length of [512, 513]) {
      const accept = 'long/'.padEnd(length, 'x');
      for (let n = 0; n < 4; n++) contextOf(createApp(), { accept }).accepts('json');
    }
    expect(parsed.map(({ length }) => length)).to.eql([512, 512, 513, 513, 513, 513]);
  });

  for (const [what, text] of Object.entries({ missing: undefined, empty: '' })) {
    it(`do not change the answers for a header that is ${what}`, () => {
      const answers = (app) => {
        const ctx = contextOf(app, Object.fromEntries(HEADERS.map((name) => [name, text])));
        return METHODS.map((method) => [ctx[method](), ctx[method](what, 'identity')]);
      };
      const uncached = answers(createApp({}, { cache: false }));
      const app = createApp();
      for (let request = 0; request < 3; request++) expect(answers(app)).to.eql(uncached);
    });
  }

  it('keep a common header through a flood of one-offs that are each read twice', () => {
    const parsed = watchNegotiator();
    const app = createApp();
    for (let n = 0; n < 5000; n++) {
      const ctx = contextOf(app, { accept: n % 20 === 0 ? 'common/type' : `flood/${n}` });
      ctx.accepts('json');
      ctx.accepts('json');
    }
    expect(parsed.filter((header) => header === 'common/type')).to.have.length(2);
  });

  it('stay under 4 MiB together, whatever is sent', () => {
    const app = createApp();
    const sliceOfLarge = (text, length) => text.padEnd(16_000, 'x').slice(0, length);
    const floods = [
      [1500, (n) => ask(app, `a/${n}`, [['json']])],
      [1000, (n) => ask(app, sliceOfLarge(`a/b;charset=${n}`, 512), [[], ['json']])],
      [1000, (n) => ask(app, `${n}/\u0100_,*`.padEnd(500, ',ab/c'), [[]])],
      [300, (n) => ask(app, `${n}`.padEnd(16_000, 'x'), [['json']])],
      [1500, (n) => ask(app, `a/${n % 100}`, [[sliceOfLarge(`a/${n}`, 100)]])],
      [
        300,
        (n) =>
          ask(
            app,
            `b/${n}`,
            Array.from({ length: 20 }, (_, k) => [`a/${k}`]),
          ),
      ],
      [300, (n) => ask(app, `c/${n}`, [[`a/${n}`.padEnd(16_000, 'x')]])],
    ];
    const heaps = [heapAfterCollection()];
    for (const [count, request] of floods) {
      for (let n = 1; n <= count; n++) {
        request(n);
        if (n % 100 === 0) heaps.push(heapAfterCollection());
      }
    }
    expect(Math.max(...heaps) - Math.min(...heaps)).to.be.below(4 * 1024 * 1024);
  });
});
