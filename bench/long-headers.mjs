// Generates long headers. Each shape is a function from a length to a header of about that length.

/** The pieces that are repeated to make a long entry. */
const RUNS = {
  commas: ',',
  quotes: '"',
  backslashes: '\\',
  dots: '.',
  spaces: ' ',
  letters: 'a',
  digits: '1',
  hyphens: '-',
  underscores: '_',
  subtags: '-a',
  semicolons: ';',
  colons: ':',
  'percent signs': '%',
  members: ',a/b;q=0.5',
  addresses: ',10.0.0.2',
  ranges: ',0-1',
  'open quotes': ';a="',
  'combining marks': Buffer.from('\u0301\u0316').toString('latin1'),
  joiners: Buffer.from('\u200d').toString('latin1'),
  'joined types': ', a/b',
  suffixes: ',-99',
  'Unix hops': ',unix:',
  'old codings': ',x-gzip',
  regions: (index) => `,zh-${100 + (index % 900)}`,
  'encoded words': (index) => `=?${index % 500 ? 'utf-8' : 'gbk'}?Q?=41?= `,
  parameters: (index) => `;a${index}=a`,
  'numeric parameters': (index) => `;${index}99=`,
  'members with a numeric parameter': (index) => `,*/*;999=${index}`,
  'members with a new parameter': (index) => `,*;a${index}=`,
  'extended parameters': (index) => `;a${index}*=x''a`,
};
const ENDINGS = ['', '!', '"', ']', ';q=2', ';q=0.5', ';q=0'];
const MIXED_SHAPES = 150;

/** Headers that repeat one piece, after each of the beginnings in `starts`. */
export function repeatedShapes({ starts }) {
  return Object.entries(RUNS).flatMap(([name, unit]) => {
    // An odd last character makes a pattern fail late. A run of whole items is read to its end.
    const ending = typeof unit === 'string' && !unit.startsWith(',') ? '!' : '';
    return starts.map((start) => ({ name, build: (length) => fill(start, unit, length) + ending }));
  });
}

/** Headers with one long entry before, among or after many of the short `entries`. */
export function mixedShapes({ starts, entries, separator = ',' }, seed) {
  const pick = createPicker(seed);
  // A piece that starts with the separator would make many entries, not a long one.
  const runs = Object.entries(RUNS).filter(([, unit]) => !fill('', unit, 1).startsWith(separator));

  return Array.from({ length: MIXED_SHAPES }, () => {
    const [name, unit] = pick(runs);
    const [start, ending] = [pick([...starts, ...entries]), pick(ENDINGS)];
    const shorts = Array.from({ length: pick([1, 1, 3]) }, () => pick(entries));
    const longShare = pick([0.1, 0.5, 0.5]);
    const shareBefore = pick([0, 0.5, 1]);

    function build(length) {
      const shortLength = length * (1 - longShare);
      const manyShort = (share) =>
        fill('', (index) => separator + shorts[index % shorts.length], shortLength * share);
      const long = separator + fill(start, unit, length * longShare) + ending;
      return (manyShort(shareBefore) + long + manyShort(1 - shareBefore)).slice(1);
    }
    return { name: `${name} after \`${start}\`, beside \`${shorts.join(separator)}\``, build };
  });
}

function fill(start, unit, length) {
  let text = start;
  for (let index = 0; text.length < length; index++) {
    text += typeof unit === 'string' ? unit : unit(index);
  }
  return text;
}

/** Picks items with a linear congruential generator, so that a seed always gives the same shapes. */
function createPicker(seed) {
  let state = seed;
  return (items) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return items[Math.floor((state / 2 ** 32) * items.length)];
  };
}
