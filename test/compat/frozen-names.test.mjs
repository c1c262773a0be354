// Reads the shared objects by their runtime names, as an older copy of the package does. This is a
// quick check. `older-copies.test.mjs` runs the real older copies.
import { expect } from 'chai';
import { onEnd, perRequest, pushState, withState } from 'koa-ambient';
import { job } from '../support/contract.mjs';
import { standIn } from '../support/drivers.mjs';

const currentScope = () => globalThis[Symbol.for('koa-ambient.storage')].getStore();

describe('an older copy of the package', () => {
  it("finds the request's record, state and values", () =>
    job((ctx) => {
      const connection = perRequest(() => 'connection');
      const creation = perRequest(() => {
        connection.get();
        return currentScope().creation;
      }).get();
      pushState({ a: 1 });

      const { life, branch } = withState({ b: 2 }, currentScope);
      expect(life).to.equal(ctx[Symbol.for('koa-ambient.life')]);
      expect([life.trunk.state, branch.state]).to.eql([{ a: 1 }, { a: 1, b: 2 }]);
      expect(life.trunk.pushes[0]).to.have.keys('state', 'key', 'value', 'covered');
      expect([...life.values.get(connection).users]).to.have.members([creation]);
    }));

  it('finds an array of the onEnd callbacks that use a value', async () => {
    const connection = perRequest(() => 'connection');
    let calls;
    await job(() => {
      connection.get();
      onEnd(() => {
        connection.get();
        const { borrowers, usedByCalls } = currentScope().life.values.get(connection);
        calls = [borrowers, usedByCalls].map((list) => list.map((call) => call.running));
      });
    });
    expect(calls).to.eql([[true], [true]]);
  });

  it('finds the running onEnd callback, also inside a transaction', async () => {
    const seen = [];
    function look() {
      const { kind, running, made } = currentScope().cleaningUp;
      seen.push([kind, running, typeof made.push]);
    }
    await job(() => {
      onEnd(look);
      onEnd(() => standIn().database.run(look));
    });
    const call = ['hook', true, 'function'];
    expect(seen).to.eql([call, call]);
  });
});
