// Each SDK patches its process, so it runs in a child. Both keep what they record in memory.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { userProject } from '../support/docs.mjs';
import { run } from '../support/system.mjs';

/** Each request's id and user. The last is anonymous, and reuses a connection of the others. */
const REQUESTS = [
  ['id-ann', 'ann'],
  ['id-bob', 'bob'],
  ['id-nobody', null],
];

const START_SENTRY = `
  import * as Sentry from '@sentry/node';
  const events = [];
  globalThis.onError = (error) => Sentry.captureException(error);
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

/** Runs a script in a user's project, and returns the JSON that it prints. */
function runScript(script) {
  const file = join(userProject(), 'main.js');
  writeFileSync(file, script);
  return JSON.parse(run(process.execPath, [file]));
}

/** Serves two requests that overlap and then a third, and returns what `report` finds. */
function serveRequests({ setUp, handle, report }) {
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
    app.on('error', (error) => globalThis.onError(error));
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

describe('beside a tracing SDK, the app', () => {
  it("puts each request's id and user on its OpenTelemetry span", () => {
    const spans = serveRequests({
      setUp: `
        import { trace } from '@opentelemetry/api';
        import { registerInstrumentations } from '@opentelemetry/instrumentation';
        import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
        import * as sdk from '@opentelemetry/sdk-trace-node';
        const exporter = new sdk.InMemorySpanExporter();
        const spanProcessors = [new sdk.SimpleSpanProcessor(exporter)];
        const provider = new sdk.NodeTracerProvider({ spanProcessors });
        provider.register();
        const instrumentation = new HttpInstrumentation({ disableOutgoingRequestInstrumentation: true });
        registerInstrumentations({ instrumentations: [instrumentation] });`,
      handle:
        "trace.getActiveSpan().setAttributes({ 'request.id': ctx.requestId, 'user.id': ctx.state.user });",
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
      handle: `
        Sentry.setTag('request_id', ctx.requestId);
        Sentry.setUser(ctx.state.user ? { id: ctx.state.user } : null);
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
});
