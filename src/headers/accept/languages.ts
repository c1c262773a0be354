import Negotiator from 'negotiator';
import { leadingValue } from '../syntax';
import { Scripts, Tag } from './language-tags';
import { parseList } from './list';

/** How a range (from the client) matches an offer, weakest first. `negotiator` has these ranks. */
enum Fit {
  Wildcard,
  WiderRange,
  NarrowerRange,
  Exact,
}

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
  /** How many of the language, the script and the region the two have in common. */
  shared: number;
  /** The quality of the range that names the offer's region, if a wider range has outranked it. */
  regionQuality: number;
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
  let specific: Match | undefined;
  let wider: Match | undefined;
  for (const range of ranges) {
    const fit = findFit(range, tag, scripts);
    if (fit === undefined) continue;
    const shared = differInRegion(range.tag, tag) ? 1 : Math.min(range.tag.depth, tag.depth);
    const match = { offer, tag, range, fit, shared, regionQuality: 0 };
    if (!specific || bySpecificity(match, specific) <= 0) specific = match;
    if (fit === Fit.WiderRange && range.quality > (wider?.range.quality ?? 0)) wider = match;
  }
  if (!specific?.range.tag.region || !wider) return specific;
  // A client that sends `de,de-DE;q=0.9` does not mean that every other region is better.
  const { quality } = specific.range;
  const isDemoted = quality > 0 && quality < wider.range.quality;
  return isDemoted ? { ...wider, regionQuality: quality } : specific;
}

function findFit({ tag: range, quality }: Range, tag: Tag, scripts: Scripts): Fit | undefined {
  if (range.text === '*') return tag.text ? Fit.Wildcard : undefined;
  if (range.language !== tag.language) return undefined;
  // A range with a script accepts other regions in that script, but it refuses only its own region.
  const isOtherRegion = differInRegion(range, tag);
  if (isOtherRegion && !(range.script && quality > 0)) return undefined;
  if ((range.script ?? tag.script) && range.depth > 1 && tag.depth > 1) {
    if (scripts.ofRange(range) !== scripts.ofOffer(tag)) return undefined;
  }
  if (isOtherRegion || range.depth < tag.depth) return Fit.WiderRange;
  return range.depth > tag.depth ? Fit.NarrowerRange : Fit.Exact;
}

function differInRegion(a: Tag, b: Tag): boolean {
  return a.region !== undefined && b.region !== undefined && a.region !== b.region;
}

/**
 * Among the offers that match one range, finds the first in the client's script. For a bare
 * language such as `zh`, that is the script of the best narrower range, such as `zh-TW`.
 */
function findInPreferredScript(
  candidates: Match[],
  ranges: Range[],
  scripts: Scripts,
): Match | undefined {
  const [closest, next] = candidates;
  if (!closest || !next || closest.fit === Fit.Exact || closest.regionQuality > 0) return;
  const [specific] = (closest.range.tag.depth > 1 ? [closest.range] : ranges)
    .filter(
      ({ tag, quality }) => tag.language === closest.tag.language && tag.depth > 1 && quality > 0,
    )
    .sort((a, b) => b.quality - a.quality);
  const script = specific && scripts.ofRange(specific.tag);
  return script ? candidates.find(({ tag }) => scripts.ofOffer(tag) === script) : undefined;
}

function bySpecificity(a: Match, b: Match): number {
  return (
    b.fit - a.fit ||
    b.shared - a.shared ||
    bySpelling(a, b) ||
    b.range.quality - a.range.quality ||
    0
  );
}

function byPreference(a: Match, b: Match): number {
  return b.range.quality - a.range.quality || b.fit - a.fit || a.range.position - b.range.position;
}

/** Orders the offers that match one range. */
function byCloseness(a: Match, b: Match): number {
  return (
    bySpelling(a, b) ||
    b.shared - a.shared ||
    b.regionQuality - a.regionQuality ||
    a.tag.depth - b.tag.depth
  );
}

/** Prefers an offer that is written like its range, and then one with the same language code. */
function bySpelling(a: Match, b: Match): number {
  return (
    Number(b.tag.text === b.range.tag.text) - Number(a.tag.text === a.range.tag.text) ||
    Number(b.tag.code === b.range.tag.code) - Number(a.tag.code === a.range.tag.code)
  );
}

function hyphenate(tags: string): string {
  return tags.includes('_') ? tags.replaceAll('_', '-') : tags;
}
