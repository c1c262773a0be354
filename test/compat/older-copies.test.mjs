import { cpSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { beforeAll } from '../support/http.mjs';
import { createConsumer, pack, RELEASES } from '../support/package.mjs';
import { run } from '../support/system.mjs';

describe('the package', () => {
  let tarball;
  beforeAll(() => {
    tarball = pack();
  });

  // The last one is a second copy of this version.
  for (const version of [...Object.keys(RELEASES), '0.6']) {
    describe(`beside version ${version}, whichever copy extends the app,`, () => {
      let cwd;

      beforeAll(() => {
        const commit = RELEASES[version];
        const source = commit ? `git+${pathToFileURL('.')}#${commit}` : `file:${tarball}`;
        cwd = createConsumer(tarball, ['koa@3', `older@${source}`]);
        cpSync('test/compat', cwd, { recursive: true });
      });

      const resultOf = (program) => JSON.parse(run(process.execPath, [program, version], { cwd }));

      it('shares the context and the end of a request', () => {
        const older = ['older hook: boom false', 'older released'];
        const newer = ['newer hook: boom false', 'newer released'];
        const inOrder = ['work', ...older, ...newer];
        expect(resultOf('older.cjs')).to.eql({
          newer: inOrder,
          older: version === '0.1' ? [...older, 'work', ...newer] : inOrder,
        });
      });

      it('shares values and pushed state', () => {
        const seen = [
          ['controller', 'service', 'repository', 'connection'],
          ['admin', 'guest'],
        ];
        if (version !== '0.1') seen.push(['created', 'used', 'disposed']);
        expect(resultOf('crossing-values.cjs')).to.eql([seen, seen, seen, seen]);
      });

      it("keeps its transaction in the other copy's functions", () => {
        const seen = {
          withState: 'tx',
          create: version === '0.1' ? 'root' : 'tx',
          detach: 'root',
          runInCtx: 'root',
          hook: 'root',
          valueInHook: 'tx value',
          ...(version !== '0.1' && { newValueInHook: 'new value' }),
          handOff: true,
        };
        expect(resultOf('older-transactions.cjs')).to.eql([seen, seen]);
      });

      // Earlier versions have no transactions.
      if (Number(version) < 0.3) return;

      it('shares a transaction, whichever copy begins it', () => {
        const seen = {
          withState: 'tx',
          factory: 'tx',
          otherDatabase: 'tx tx',
          otherOutside: 'tx root',
          otherAfterCommit: 'tx root',
          listener: 'tx',
          listenersLeft: 0,
          waitUntil: 'ERR_TRANSACTION_ENDED',
          log: ['rollback', 'ERR_END_TIMEOUT'],
        };
        expect(resultOf('crossing-transactions.cjs')).to.eql([seen, seen, seen, seen]);
      });
    });
  }
});
