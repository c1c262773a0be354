import { expect } from 'chai';
import DataLoader from 'dataloader';
import { currentCtx, drain, runInCtx } from 'koa-ambient';
import { createApp, during, isPending, rejection } from '../support/http.mjs';

describe('as the docs warn,', () => {
  it('ctx.range() gives any unit', async () => {
    const headers = { range: 'rows=0-1' };
    expect(await during((ctx) => ctx.range(5).type, { headers })).to.equal('rows');
  });

  it("a module-level DataLoader runs one user's load as another", async () => {
    const loader = new DataLoader(async (ids) => ids.map(() => currentCtx().state.user));
    const load = (user) => runInCtx({ state: { user } }, () => loader.load(user));
    expect(await Promise.all([load('a'), load('b')])).to.eql(['a', 'a']);
  });

  it('an assigned ctx.requestId is no own property', async () => {
    const ctx = await during((ctx) => Object.assign(ctx, { requestId: 'mine' }));
    expect([ctx.requestId, { ...ctx }.requestId]).to.eql(['mine', undefined]);
  });

  it('a later change to socket.remoteAddress is not seen', async () => {
    const read = (ctx) => {
      ctx.req.socket = { remoteAddress: '192.0.2.1' };
      return ctx.ip;
    };
    expect(await during(read)).to.equal('10.0.0.1');
  });

  it('drain() in a job waits for the job that awaits it', async () => {
    const app = createApp();
    const controller = new AbortController();
    const inner = () => runInCtx({ app }, () => drain({ app, signal: controller.signal }));
    const outer = runInCtx({ app }, inner);
    expect(await isPending(outer)).to.equal(true);
    controller.abort();
    expect((await rejection(outer)).name).to.equal('AbortError');
  });
});
