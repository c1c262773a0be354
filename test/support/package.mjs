import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run, tempFolder } from './system.mjs';

let tarball;

/** Packs the checkout, and gives the path of the tarball. It is built once, because that is slow. */
export function pack() {
  if (!tarball) {
    const folder = mkdtempSync(join(tmpdir(), 'tmp-ambient-'));
    process.on('exit', () => rmSync(folder, { recursive: true }));
    run('npm', ['pack', '--pack-destination', folder]);
    tarball = join(folder, readdirSync(folder)[0]);
  }
  return tarball;
}

/** A project outside the checkout. The package goes in first, so its dependencies are hoisted. */
export function createConsumer(source, packages) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, 'package.json'), '{ "private": true }');
  run('npm', ['install', '--omit=peer', source], { cwd });
  run('npm', ['install', ...packages], { cwd });
  return cwd;
}
