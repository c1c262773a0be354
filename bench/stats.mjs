export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

/** Measures each contender in turn, round after round, in an order that reverses each round. */
export async function alternate(rounds, names, measure) {
  const times = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) {
      times[name].push(await measure(name));
    }
  }
  return times;
}

export function printHeading(...columns) {
  console.log(`\n| ${columns.join(' | ')} |\n|${' --- |'.repeat(columns.length)}`);
}

export function printRow(...cells) {
  console.log(`| ${cells.join(' | ')} |`);
}

export const COMPARISON = ['Work', 'Peer', 'Peer, µs', 'Ours, µs', 'Ratio', 'Quartiles', 'Target'];

/** Prints the peer's time over ours, taken round by round. */
export function printComparison({ work, peerName, target }, peer, ours) {
  const ratios = peer.map((time, round) => time / ours[round]).sort((a, b) => a - b);
  const ratio = median(ratios);
  const quartiles = [0.25, 0.75].map((at) => ratios[Math.round(at * (ratios.length - 1))]);
  const figures = [median(peer), median(ours), ratio].map(threeDigits);
  const verdict = target ? `${target}${ratio < target ? ', missed' : ''}` : '';
  printRow(work, peerName, ...figures, quartiles.map((q) => q.toPrecision(3)).join('–'), verdict);
}

/** `toPrecision` alone would print a large number with an exponent. */
function threeDigits(value) {
  return value < 1000 ? value.toPrecision(3) : String(Number(value.toPrecision(3)));
}
