import { readdirSync, readFileSync } from 'node:fs';

export const PAGES = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)];

/** The fenced blocks of a page, each with the heading above it. */
export function codeBlocks(page) {
  const blocks = [];
  let heading;
  for (const match of readFileSync(page, 'utf8').matchAll(/^#+ (.*)$|^```(.*)\n([^]*?)^```$/gm)) {
    if (match[1]) heading = match[1];
    else blocks.push({ heading, language: match[2], code: match[3] });
  }
  return blocks;
}
