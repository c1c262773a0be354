/**
 * Codes that Unicode's CLDR replaces with another: retired codes, and the main language of a
 * macrolanguage. Bokmål (`nb`) is here too, because apps that offer Norwegian mean Bokmål.
 */
const ALIASES = new Map(
  Object.entries({
    arb: 'ar',
    bh: 'bho',
    cmn: 'zh',
    cnr: 'sr-me',
    in: 'id',
    iw: 'he',
    ji: 'yi',
    jw: 'jv',
    kmr: 'ku',
    mo: 'ro',
    nb: 'no',
    pes: 'fa',
    prs: 'fa-af',
    sh: 'sr-latn',
    swh: 'sw',
    tl: 'fil',
    tw: 'ak',
    zsm: 'ms',
  }),
);

/** Java writes `sr_RS_#Latn`, and POSIX writes `en_US.UTF-8`. */
const SEPARATOR = /[-_#.]+/;
const MAX_SUBTAGS = 8;
/** RFC 5646 §2.1. */
const SCRIPT = /^[a-z]{4}$/;
const VARIANT = /^(?:[a-z\d]{5,8}|\d[a-z\d]{3})$/;
/** `Intl.Locale` accepts all that this matches, so a client cannot make it throw. */
const LOCALE = /^[a-z]{2,3}(?:-(?:[a-z]{2}|\d{3}))?$/;

/**
 * Limits the `Intl.Locale` lookups for one header. Each takes about 10 µs, and a header has room
 * for thousands of ranges.
 */
const MAX_LOOKUPS = 8;

/** The parts of a language tag or range, in lower case. Variants and extensions are left out. */
export class Tag {
  /** The first subtag, as written. */
  readonly code: string;
  /** The code after `ALIASES` is applied, so that `iw` and `he` compare as equal. */
  readonly language: string;
  readonly script: string | undefined;
  /** An unknown subtag in the place of the region counts as one, and so matches only itself. */
  readonly region: string | undefined;

  constructor(readonly text: string) {
    const subtags = SEPARATOR.test(text) ? text.split(SEPARATOR, MAX_SUBTAGS) : [text];
    this.code = subtags.shift()!;
    // A tag such as `x-pirate` or `i-klingon` has no language code, so all of it is the name.
    this.language = this.code.length > 1 ? this.code : text;
    if (this.code.length <= 1) return;

    const alias = ALIASES.get(this.code)?.split('-');
    if (alias) {
      this.language = alias.shift()!;
      subtags.push(...alias);
    }
    for (const subtag of subtags) {
      // A single letter starts an extension.
      if (subtag.length === 1) break;
      if (SCRIPT.test(subtag)) this.script ??= subtag;
      else if (subtag && !VARIANT.test(subtag)) this.region ??= subtag;
    }
  }

  /** How many of the three parts are known. A region implies a script. */
  get depth(): number {
    if (this.region) return 3;
    return this.script ? 2 : 1;
  }
}

/**
 * Finds the script of a tag, such as `hant` for `zh-tw`. One instance serves one header, so that it
 * can cache and limit the lookups.
 */
export class Scripts {
  #implied: Map<string, string | undefined> | undefined;
  #lookups = 0;

  ofOffer(tag: Tag): string | undefined {
    const locale = localeOf(tag);
    if (tag.script || !LOCALE.test(locale)) return tag.script;
    this.#implied ??= new Map();
    if (!this.#implied.has(locale)) {
      this.#implied.set(locale, new Intl.Locale(locale).maximize().script?.toLowerCase());
    }
    return this.#implied.get(locale);
  }

  ofRange(range: Tag): string | undefined {
    if (!range.script && !this.#implied?.has(localeOf(range))) {
      this.#lookups++;
      if (this.#lookups > MAX_LOOKUPS) return undefined;
    }
    return this.ofOffer(range);
  }
}

function localeOf({ language, region }: Tag): string {
  return region ? `${language}-${region}` : language;
}
