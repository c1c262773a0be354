/**
 * How well a language range (from the client) matches a tag (from the server), weakest first. These
 * are the ranks that `negotiator` uses, but here a prefix may end at any subtag boundary.
 */
export enum Fit {
  Wildcard,
  ShorterRange,
  LongerRange,
  Exact,
}

/**
 * Maps retired language codes to their successors in IANA's subtag registry. It also maps Bokmål
 * (`nb`) to Norwegian (`no`), because apps that offer Norwegian mean Bokmål.
 */
const SAME_LANGUAGE = new Map([
  ['in', 'id'],
  ['iw', 'he'],
  ['ji', 'yi'],
  ['jw', 'jv'],
  ['mo', 'ro'],
  ['nb', 'no'],
]);

/**
 * Captures the script or the region after the language (RFC 5646 §2.1). `Intl.Locale` accepts every
 * language and region that this matches, so a client cannot make it throw.
 */
const SCRIPT_OR_REGION = /^[a-z]{2,3}-(?:([a-z]{4})|([a-z]{2}|\d{3}))(?:-|$)/;

/**
 * Limits the `Intl.Locale` lookups for one header. Each takes about 10 µs, and a header has room
 * for thousands of ranges.
 */
const MAX_LOOKUPS = 8;

/** A language tag or range, in lower case. */
export class Tag {
  /** The first subtag, as written. */
  readonly code: string;
  /** The code after `SAME_LANGUAGE` is applied, so that `iw` and `he` compare as equal. */
  readonly language: string;
  readonly script: string | undefined;
  /** Set only if the tag has no script, in which case the region implies the script. */
  readonly region: string | undefined;
  /** Counted once, because one long tag may be compared with thousands of others. */
  readonly subtags: number;

  constructor(readonly text: string) {
    const hyphen = text.indexOf('-');
    this.code = hyphen === -1 ? text : text.slice(0, hyphen);
    this.language = SAME_LANGUAGE.get(this.code) ?? this.code;
    const match = hyphen === -1 ? null : SCRIPT_OR_REGION.exec(text);
    this.script = match?.[1];
    this.region = match?.[2];
    this.subtags = countSubtags(text);
  }

  /** The number of subtags, counting the script that a region implies as one more. */
  get depth(): number {
    return this.subtags + (this.region ? 1 : 0);
  }

  /**
   * Returns the tag's text with a retired language code replaced by the current one. If the tag has
   * a region but no script, `assumedScript` is inserted.
   */
  normalize(assumedScript: string | undefined): string {
    const implied = assumedScript && this.region ? `-${assumedScript}` : '';
    return this.language + implied + this.text.slice(this.code.length);
  }
}

/**
 * Finds the script of a tag, such as `hant` for `zh-tw`. One instance serves one header, so that it
 * can cache and limit the lookups.
 */
export class Scripts {
  #implied: Map<string, string | undefined> | undefined;
  #lookups = 0;

  ofOffer({ language, script, region }: Tag): string | undefined {
    if (!region) return script;
    const locale = `${language}-${region}`;
    this.#implied ??= new Map();
    const implied = this.#implied;
    if (!implied.has(locale)) {
      implied.set(locale, new Intl.Locale(locale).maximize().script?.toLowerCase());
    }
    return implied.get(locale);
  }

  ofRange(range: Tag): string | undefined {
    const isNew = range.region && !this.#implied?.has(`${range.language}-${range.region}`);
    if (isNew) {
      this.#lookups++;
      if (this.#lookups > MAX_LOOKUPS) return undefined;
    }
    return this.ofOffer(range);
  }
}

/**
 * Matches a range against a tag exactly as both are written. This combines filtering (RFC 4647
 * §3.3.1) with lookup (§3.4), so either of the two may be the longer.
 */
export function literalFit(range: string, tag: string): Fit | undefined {
  if (tag === '') return undefined;
  if (range === tag) return Fit.Exact;
  if (extendsTag(range, tag)) return Fit.LongerRange;
  if (extendsTag(tag, range)) return Fit.ShorterRange;
  return range === '*' ? Fit.Wildcard : undefined;
}

/** Matches a range against a tag through another code for the language, or an implied script. */
export function impliedFit(range: Tag, tag: Tag, scripts: Scripts): Fit | undefined {
  if (range.language !== tag.language) return undefined;
  // First assume that the range and the tag have the same script. The slow lookup of the real
  // script is then needed only if they match under that assumption.
  const fit = literalFit(range.normalize(tag.script), tag.normalize(range.script));
  if (fit === undefined) return undefined;
  if (range.region && tag.script) return scripts.ofRange(range) === tag.script ? fit : undefined;
  if (tag.region && range.script) return scripts.ofOffer(tag) === range.script ? fit : undefined;
  return fit;
}

function extendsTag(tag: string, parent: string): boolean {
  return tag[parent.length] === '-' && tag.startsWith(parent);
}

function countSubtags(tag: string): number {
  let count = 1;
  for (let index = tag.indexOf('-'); index !== -1; index = tag.indexOf('-', index + 1)) count++;
  return count;
}
