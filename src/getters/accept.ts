import type { IncomingHttpHeaders } from 'node:http';
import Negotiator from 'negotiator';
import {
  type AcceptHeader,
  type Answer,
  CHARSETS,
  ENCODINGS,
  LANGUAGES,
  MEDIA_TYPES,
  negotiate,
} from '../headers/accept/negotiate';
import { type ExtendedRequest, readHeader, SETTINGS } from './settings';
import { varyOn } from './vary';

/** The offers (what the server can send), as separate arguments or as one array. */
type OfferArguments = (string | readonly string[] | undefined)[];

/**
 * Replaces the object from the `accepts` package in `ctx.accept`. Koa's four `accepts*` methods
 * delegate to that object, so they reach this class without being overridden.
 */
class Accept {
  readonly #request: ExtendedRequest;

  constructor(request: ExtendedRequest) {
    this.#request = request;
  }

  get headers(): IncomingHttpHeaders {
    return this.#request.req.headers;
  }

  get negotiator(): Negotiator {
    return new Negotiator(this.#request.req);
  }

  types(...offers: OfferArguments): Answer {
    return this.#answer(MEDIA_TYPES, 'Accept', 'accept', offers);
  }

  languages(...offers: OfferArguments): Answer {
    return this.#answer(LANGUAGES, 'Accept-Language', 'accept-language', offers);
  }

  encodings(...offers: OfferArguments): Answer {
    return this.#answer(ENCODINGS, 'Accept-Encoding', 'accept-encoding', offers);
  }

  charsets(...offers: OfferArguments): Answer {
    return this.#answer(CHARSETS, 'Accept-Charset', 'accept-charset', offers);
  }

  #answer(
    acceptHeader: AcceptHeader,
    varyName: string,
    lowerCaseName: string,
    args: OfferArguments,
  ): Answer {
    const request = this.#request;
    const settings = request[SETTINGS];
    varyOn(request, varyName);
    const offers = Array.isArray(args[0]) ? args[0] : args[0] ? args : [];
    return negotiate(
      acceptHeader,
      readHeader(request, lowerCaseName),
      offers as string[],
      settings,
    );
  }
}

/** The `accepts` package also has its methods under these names, and apps may call them. */
const ALIASES = {
  type: 'types',
  lang: 'languages',
  langs: 'languages',
  language: 'languages',
  encoding: 'encodings',
  charset: 'charsets',
};
for (const [alias, name] of Object.entries(ALIASES)) {
  Reflect.set(Accept.prototype, alias, Reflect.get(Accept.prototype, name));
}

const ASSIGNED_ACCEPT = Symbol.for('koa-ambient:assignedAccept');
const ACCEPT = Symbol.for('koa-ambient:accept');

type RequestWithAccept = ExtendedRequest & { [ASSIGNED_ACCEPT]?: object; [ACCEPT]: Accept };

export const acceptMembers: ThisType<RequestWithAccept> = {
  get accept(): object {
    if (this[ASSIGNED_ACCEPT]) return this[ASSIGNED_ACCEPT];
    // An inherited `Accept` would read the headers of the request that this one was derived from.
    if (!Object.hasOwn(this, ACCEPT)) this[ACCEPT] = new Accept(this);
    return this[ACCEPT];
  },

  set accept(accept: object) {
    this[ASSIGNED_ACCEPT] = accept;
  },
};
