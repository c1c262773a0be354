// Each SDK patches its process, so it runs in a child. Both keep what they record in memory.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { pasteBlocks } from '../support/docs.mjs';
import { run } from '../support/system.mjs';

/** Each request's id and user. The last is anonymous, and reuses a connection of the others. */
const REQUESTS = [
  ['id-ann', 'ann'],
  ['id-bob', 'bob'],
  ['id-nobody', null],
];

const START_SENTRY = `
  import * as Sentry from '@sentry/node';
  import { tagSentry } from './tag-sentry.js';
  const events = [];
  async function send([, items]) {
    for (const [{ type }, event] of items) {
      if (type === 'event') events.push(event);
    }
    return {};
  }
  Sentry.init({
    dsn: 'http://key@127.0.0.1/1',
    transport: () => ({ send, flush: async () => true }),
  });`;

/** Runs a script beside the blocks of the docs, and returns the JSON that it prints. */
function runScript(script) {
  const file = join(pasteBlocks(), 'main.js');
  writeFileSync(file, script);
  return JSON.parse(run(process.execPath, [file]));
}

/** Serves two requests that overlap and then a third, and returns what `report` finds. */
function serveRequests({ setUp, install, handle, report }) {
  const script = `
    import { once } from 'node:events';
    import { createRequire } from 'node:module';
    ${setUp}
    const http = createRequire(import.meta.url)('node:http');
    const { default: Koa } = await import('koa');
    const { drain, extend, onEnd, perRequest, runInCtx, waitUntil } = await import('koa-ambient');

    const app = extend(new Koa(), { requestId: { header: 'X-Request-Id' } });
    app.use((ctx, next) => {
      ctx.state.user = ctx.query.user;
      return next();
    });
    ${install}
    let arrivals = 0;
    app.use(async (ctx) => {
      arrivals++;
      if (arrivals === 1) await once(app, 'overlap');
      else app.emit('overlap');
      ctx.body = 'ok';
      ${handle}
    });

    const server = app.listen(0, '127.0.0.1');
    await once(server, 'listening');
    const agent = new http.Agent({ keepAlive: true });
    async function get([id, user]) {
      const { port } = server.address();
      const path = user ? '/?user=' + user : '/';
      const request = http.get({ host: '127.0.0.1', port, path, agent, headers: { 'X-Request-Id': id } });
      const [response] = await once(request, 'response');
      await response.toArray();
    }
    const [first, second, third] = ${JSON.stringify(REQUESTS)};
    await Promise.all([get(first), get(second)]);
    await get(third);
    await drain();
    agent.destroy();
    await once(server.close(), 'close');
    ${report}`;
  return runScript(script);
}

describe('the recipe for tracing', () => {
  it("puts each request's id and user on its OpenTelemetry span", () => {
    const spans = serveRequests({
      setUp: `
        import { registerInstrumentations } from '@opentelemetry/instrumentation';
        import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
        import * as sdk from '@opentelemetry/sdk-trace-node';
        import { tagSpan } from './tag-span.js';
        const exporter = new sdk.InMemorySpanExporter();
        const spanProcessors = [new sdk.SimpleSpanProcessor(exporter)];
        const provider = new sdk.NodeTracerProvider({ spanProcessors });
        provider.register();
        const instrumentation = new HttpInstrumentation({ disableOutgoingRequestInstrumentation: true });
        registerInstrumentations({ instrumentations: [instrumentation] });`,
      install: 'app.use(tagSpan);',
      handle: '',
      report: `
        await provider.forceFlush();
        const attributes = exporter.getFinishedSpans().map((span) => span.attributes);
        console.log(JSON.stringify(attributes.map((each) => [each['request.id'], each['user.id']])));`,
    });
    expect(spans).to.have.deep.members(REQUESTS);
  });

  it("puts each request's id and user on its Sentry events, also after the response", () => {
    const events = serveRequests({
      setUp: START_SENTRY,
      install: `
        app.use(tagSentry);
        app.on('error', (error) => Sentry.captureException(error));`,
      handle: `
        const fail = (where) => Promise.reject(new Error(where + ' ' + ctx.requestId));
        await Sentry.withIsolationScope(() => runInCtx({}, () => Sentry.setUser({ id: 'job' })));
        waitUntil(fail('waitUntil'));
        onEnd(() => fail('onEnd'));
        perRequest(() => 1, { dispose: () => fail('dispose') }).get();
        await fail('handler');`,
      report: `
        await Sentry.flush();
        const summarize = ({ exception, tags, user }) => [exception.values[0].value, tags.request_id, user?.id];
        console.log(JSON.stringify(events.map(summarize)));`,
    });
    const expected = ['handler', 'waitUntil', 'onEnd', 'dispose'].flatMap((where) =>
      REQUESTS.map(([id, user]) => [`${where} ${id}`, id, user]),
    );
    expect(events).to.have.deep.members(expected);
  });

  it("never gives an HTTP/2 request another request's Sentry user", () => {
    const { plain, wrapped } = runScript(`
      import { once } from 'node:events';
      import http2 from 'node:http2';
      ${START_SENTRY}
      const { default: Koa } = await import('koa');
      const { extend } = await import('koa-ambient');

      const app = extend(new Koa(), { requestId: { header: 'X-Request-Id' } });
      app.use((ctx, next) => {
        ctx.state.user = ctx.query.user;
        return next();
      });
      app.use(tagSentry);
      app.use(async (ctx) => {
        if (ctx.state.user === 'ann') await once(app, 'overlap');
        else app.emit('overlap');
        ctx.body = Sentry.getIsolationScope().getUser()?.id ?? 'nobody';
      });

      async function usersSeenWith(listener) {
        const server = http2.createServer(listener).listen(0, '127.0.0.1');
        await once(server, 'listening');
        const session = http2.connect('http://127.0.0.1:' + server.address().port);
        const get = (user) => session.request({ ':path': '/?user=' + user }).toArray();
        const bodies = await Promise.all([get('ann'), get('bob')]);
        session.close();
        server.close();
        return bodies.map(String);
      }
      const callback = app.callback();
      const plain = await usersSeenWith(callback);
      const wrapped = await usersSeenWith((req, res) => Sentry.withIsolationScope(() => callback(req, res)));
      console.log(JSON.stringify({ plain, wrapped }));`);
    // Whether Sentry gives these requests their own scopes depends on the version of Node.
    expect(plain.join()).to.be.oneOf(['nobody,nobody', 'ann,bob']);
    expect(wrapped).to.eql(['ann', 'bob']);
  });

  it('does nothing where no SDK was started', () => {
    const statuses = serveRequests({
      setUp: `
        import { tagSentry } from './tag-sentry.js';
        import { tagSpan } from './tag-span.js';
        const statuses = [];`,
      install: 'app.use(tagSpan).use(tagSentry);',
      handle: 'onEnd(() => statuses.push(ctx.status));',
      report: 'console.log(JSON.stringify(statuses));',
    });
    expect(statuses).to.eql([200, 200, 200]);
  });
});
