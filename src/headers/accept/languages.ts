import Negotiator from 'negotiator';
import { leadingValue } from '../syntax';
import { Fit, impliedFit, literalFit, Scripts, Tag } from './language-tags';
import { parseList } from './list';

interface Range {
  tag: Tag;
  quality: number;
  position: number;
}

interface Match {
  offer: string;
  tag: Tag;
  range: Range;
  fit: Fit;
  /** True if the tag and the range match as written, without another code or an implied script. */
  literal: boolean;
}

/** The languages that an `Accept-Language` header asks for, best first. */
export function listLanguages(header: string | undefined): string[] {
  const headers = { 'accept-language': hyphenate(header || '*') };
  return new Negotiator({ headers }).languages();
}

/** The offer that suits an `Accept-Language` header best. */
export function chooseLanguage(header: string | undefined, offers: string[]): string | undefined {
  const ranges = parseList(hyphenate(header || '*')).map(({ value, parameters }, position) => ({
    tag: new Tag(value),
    quality: parameters.q ? parseFloat(parameters.q) : 1,
    position,
  }));
  const scripts = new Scripts();
  const matches = offers
    .map((offer) => decidingMatch(offer, ranges, scripts))
    .filter((match): match is Match => match !== undefined && match.range.quality > 0);
  const [best] = matches.toSorted(byPreference);
  if (!best || best.fit === Fit.Wildcard) return best?.offer;

  const candidates = matches.filter(({ range }) => range === best.range).sort(byCloseness);
  return (findInPreferredScript(candidates, ranges, scripts) ?? candidates[0])?.offer;
}

/** Finds the most specific range that matches an offer. That range decides the offer's quality. */
function decidingMatch(offer: string, ranges: Range[], scripts: Scripts): Match | undefined {
  const tag = new Tag(hyphenate(leadingValue(offer)).toLowerCase());
  let covering: Match | undefined;
  let fallback: Match | undefined;
  for (const range of ranges) {
    const written = literalFit(range.tag.text, tag.text);
    const fit = written ?? impliedFit(range.tag, tag, scripts);
    if (fit === undefined) continue;
    const match = { offer, tag, range, fit, literal: written !== undefined };
    if (fit === Fit.LongerRange) fallback = moreSpecific(match, fallback);
    else covering = moreSpecific(match, covering);
  }
  if (!fallback || wouldDemote(fallback, covering)) return covering;
  return moreSpecific(fallback, covering);
}

/**
 * A range that is longer than an offer can refuse it, but does not lower the quality that a shorter
 * range gives it. A client that sends `zh,zh-CN;q=0.9` does not mean that `zh-Hans` is second best.
 */
function wouldDemote({ range: { quality } }: Match, covering: Match | undefined): boolean {
  return covering?.fit === Fit.ShorterRange && quality > 0 && quality < covering.range.quality;
}

function moreSpecific(match: Match, other: Match | undefined): Match {
  return !other || bySpecificity(match, other) <= 0 ? match : other;
}

/**
 * Chooses among offers that all match a bare language such as `zh`. If the client also sent a more
 * specific range such as `zh-TW`, this returns the first offer in the script of the best such
 * range.
 */
function findInPreferredScript(
  candidates: Match[],
  ranges: Range[],
  scripts: Scripts,
): Match | undefined {
  const [closest, next] = candidates;
  if (!closest || !next || closest.fit === Fit.Exact || closest.range.tag.subtags > 1) return;
  const [specific] = ranges
    .filter(({ tag }) => tag.language === closest.tag.language && (tag.script ?? tag.region))
    .filter(({ quality }) => quality > 0)
    .sort((a, b) => b.quality - a.quality);
  const script = specific && scripts.ofRange(specific.tag);
  return script ? candidates.find(({ tag }) => scripts.ofOffer(tag) === script) : undefined;
}

function bySpecificity(a: Match, b: Match): number {
  return (
    b.fit - a.fit ||
    sharedSubtags(b) - sharedSubtags(a) ||
    Number(b.literal) - Number(a.literal) ||
    b.range.quality - a.range.quality ||
    0
  );
}

function byPreference(a: Match, b: Match): number {
  return b.range.quality - a.range.quality || b.fit - a.fit || a.range.position - b.range.position;
}

/**
 * Orders the offers that match one range. It prefers the range's own language code, then more
 * subtags in common, then a literal match, and then the shorter tag.
 */
function byCloseness(a: Match, b: Match): number {
  const { code } = a.range.tag;
  return (
    Number(b.tag.code === code) - Number(a.tag.code === code) ||
    sharedSubtags(b) - sharedSubtags(a) ||
    Number(b.literal) - Number(a.literal) ||
    a.tag.subtags - b.tag.subtags
  );
}

/** How many subtags the offer and its range have in common. */
function sharedSubtags({ tag, range }: Match): number {
  return Math.min(tag.depth, range.tag.depth);
}

function hyphenate(tags: string): string {
  return tags.includes('_') ? tags.replaceAll('_', '-') : tags;
}
