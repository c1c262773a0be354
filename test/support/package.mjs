import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, tempFolder } from './system.mjs';

/** Packs the checkout, and gives the path of the tarball. */
export function pack() {
  const folder = tempFolder();
  run('npm', ['pack', '--pack-destination', folder]);
  return join(folder, readdirSync(folder)[0]);
}

/** A project outside the checkout. The package goes in first, so its dependencies are hoisted. */
export function createConsumer(source, packages) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
  run('npm', ['install', '--omit=peer', source], { cwd });
  run('npm', ['install', ...packages], { cwd });
  return cwd;
}
