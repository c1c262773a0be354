// Translates an exchange. Two copies meet here when one app passes a request on to another.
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
const ON_FOREIGN_EXCHANGE: Accessors<SharedExchange, Pick<Exchange, 'record'>> = {
  get record() {
    return toRecord(this.life);
  },
};

/** The exchange of a patched `req` or `res`, with our names, whichever copy created it. */
export function exchangeOf({ exchange }: SharedPatch): Exchange {
  if (!(exchange instanceof Exchange)) addAccessors(exchange, ON_FOREIGN_EXCHANGE);
  return exchange as Exchange;
}
