import { once } from 'node:events';
import { expect } from 'chai';
import { drain, onEnd, waitUntil } from 'koa-ambient';
import { fail } from '../../support/contract.mjs';
import { collectCrashes, createApp, gate, severalTurns, until } from '../../support/http.mjs';
import { countedValue, LISTENER_FORMS } from '../../support/listeners.mjs';
import { boom, protocols } from '../../support/outcome.mjs';

const WAYS_TO_LISTEN = {
  addEventListener: (signal, listener) => signal.addEventListener('abort', listener),
  handleEvent: (signal, handleEvent) => signal.addEventListener('abort', { handleEvent }),
  onabort: (signal, onabort) => Object.assign(signal, { onabort }),
};

describe('a listener on ctx.signal', () => {
  let crashes, logger;
  beforeEach(() => {
    crashes = collectCrashes();
    logger = countedValue();
  });

  /** Resolves with the app when its one client has disconnected. */
  async function disconnect(addListeners, open = protocols['HTTP/1.1']) {
    const aborted = gate();
    const app = createApp().use(async (ctx) => {
      addListeners(ctx.signal);
      client.destroy();
      await once(ctx.signal, 'abort');
      aborted.open();
    });
    const client = await open(app);
    await aborted;
    return app;
  }

  for (const [protocol, open] of Object.entries(protocols)) {
    for (const [way, listen] of Object.entries(WAYS_TO_LISTEN)) {
      for (const form of ['an async function', 'a function that returns a promise']) {
        it(`reports our error after the end: ${way}, ${form}, ${protocol}`, async () => {
          const ended = gate();
          const listener = LISTENER_FORMS[form](logger.get, () => ended);
          const app = await disconnect((signal) => {
            onEnd(ended.open);
            listen(signal, listener);
          }, open);
          await until(() => app.errors.length + crashes.length > 0);
          expect([app.errors.map(({ code }) => code), crashes]).to.eql([['ERR_CTX_ENDED'], []]);
        });
      }
    }
  }

  for (const [form, createListener] of Object.entries(LISTENER_FORMS)) {
    it(`throws the app's own error: ${form}`, async () => {
      const app = await disconnect((signal) => {
        signal.addEventListener('abort', createListener(fail));
      });
      await until(() => crashes.length > 0);
      expect([crashes, app.errors]).to.eql([[boom], []]);
    });
  }

  it('can keep the values open with waitUntil', async () => {
    const seen = [];
    const app = await disconnect((signal) => {
      signal.onabort = () =>
        waitUntil(severalTurns().then(() => seen.push(logger.get().disposals)));
    });
    await drain({ app });
    expect([seen, app.errors]).to.eql([[0], []]);
  });

  it('is added, called and removed as on any other signal', async () => {
    function exercise(signal) {
      const log = [];
      function twice({ type }) {
        log.push([type, this === signal]);
      }
      const object = {
        handleEvent() {
          log.push(this === object);
        },
      };
      const removed = () => log.push('removed');
      const remover = new AbortController();
      for (const listener of [twice, twice, object, removed]) {
        signal.addEventListener('abort', listener);
      }
      signal.removeEventListener('abort', removed);
      signal.addEventListener('abort', () => log.push('cancelled'), { signal: remover.signal });
      remover.abort();
      expect(() => signal.addEventListener('abort', 'text')).to.throw(TypeError);
      log.push(Object.keys(signal));
      return log;
    }
    const plain = new AbortController();
    const expected = exercise(plain.signal);
    plain.abort();
    const actual = gate();
    await disconnect((signal) => actual.open(exercise(signal)));
    expect(await actual).to.eql(expected);
  });
});
