import { setImmediate as tick } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import { boom } from '../../support/outcome.mjs';

/** Parts run side by side. Each waits, may write, runs its own parts, and may then fail. */
const { parts: programs } = fc.letrec((tie) => ({
  parts: fc.array(tie('part'), { minLength: 1, maxLength: 3 }),
  part: fc.record({
    kind: fc.constantFrom('plain', 'run', 'savepoint', 'savepoint', 'nested', 'nested'),
    ticks: fc.nat(3),
    writes: fc.constantFrom('before', 'after', 'duplicate', 'nothing'),
    parts: fc.oneof({ maxDepth: 2 }, fc.constant([]), tie('parts')),
    waitFor: fc.constantFrom('all', 'allSettled'),
    fails: fc.nat(4).map((n) => n === 0),
  }),
}));

/** `setUp` has a `database`, its `orm`, `stored()`, and `query()` for another connection. */
export function itTellsTheTruthUnderConcurrency(setUp) {
  it('commits just the acknowledged writes and callbacks, however parts overlap and fail', async () => {
    const { orm, stored, query } = setUp;
    const { run, savepoint, afterCommit, handle: db } = setUp.database;
    const nested = orm.nest ? (work) => orm.nest(db, work) : savepoint;
    const calls = { plain: (work) => work(), run, savepoint, nested };
    let commits = 0;

    async function check(program) {
      const [acknowledged, mails, started] = [[], [], []];
      let lastRow = 0;

      /** `owners` has an object for each savepoint around the code. */
      async function write(owners) {
        lastRow++;
        const n = lastRow;
        await (orm.insertInSteps ?? orm.insert)(db, n);
        acknowledged.push({ n, owners });
        afterCommit(() => mails.push(n));
        return n;
      }
      async function play({ kind, ticks, writes, parts, waitFor, fails }, outerOwners) {
        const own = { hasFailed: false };
        const isSavepoint = kind === 'savepoint' || kind === 'nested';
        const owners = isSavepoint ? [...outerOwners, own] : outerOwners;
        async function work() {
          if (writes === 'before') await write(owners);
          if (writes === 'duplicate') await orm.insert(db, await write(owners));
          await Promise[waitFor](startAll(parts, owners));
          if (writes === 'after') await write(owners);
          if (fails) throw boom;
        }
        for (let count = 0; count < ticks; count++) await tick();
        try {
          await calls[kind](work);
        } catch (error) {
          own.hasFailed = true;
          throw error;
        }
      }
      function startAll(parts, owners) {
        const promises = parts.map((part) => play(part, owners));
        started.push(...promises);
        return promises;
      }

      await query('delete from items');
      const [{ status }] = await Promise.allSettled([
        run(() => Promise.allSettled(startAll(program, []))),
      ]);
      while (started.length > 0) await Promise.allSettled(started.splice(0));
      const kept = acknowledged.filter(({ owners }) => !owners.some(({ hasFailed }) => hasFailed));
      const expected = status === 'fulfilled' ? kept.map(({ n }) => n) : [];
      expect(await stored()).to.have.members(expected);
      expect(mails).to.have.members(expected);
      if (expected.length > 0) commits++;
    }

    const numRuns = Number(process.env.PROPERTY_RUNS ?? 60);
    await fc.assert(fc.asyncProperty(programs, check), { seed: 33, numRuns });
    expect(commits).to.be.above(numRuns / 10);
  });
}
