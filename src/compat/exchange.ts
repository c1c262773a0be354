// Translates the `Exchange` that is stored on `req` and `res`. Two copies meet here when one app
// passes a request on to another.
import { Exchange } from '../exchange/exchange';
import type { RequestRecord } from '../record/request-record';
import { type Accessors, addAccessors } from './accessors';
import { toRecord } from './record';
import type { SharedExchange, SharedPatch, SharedRecord } from './shared-objects';

addAccessors(Exchange.prototype, {
  get life() {
    return this.record as RequestRecord & SharedRecord;
  },
} satisfies Accessors<Exchange, SharedExchange>);

// The exchange's other methods are called only by the copy that created it.
const FOREIGN_EXCHANGE_ACCESSORS: Accessors<SharedExchange, Pick<Exchange, 'record'>> = {
  get record() {
    return toRecord(this.life);
  },
};

/** The exchange of a patched `req` or `res`, with our names, whichever copy created it. */
export function exchangeOf({ exchange }: SharedPatch): Exchange {
  if (!(exchange instanceof Exchange)) addAccessors(exchange, FOREIGN_EXCHANGE_ACCESSORS);
  return exchange as Exchange;
}
