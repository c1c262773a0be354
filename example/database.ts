import { PGlite, type Transaction } from '@electric-sql/pglite';
import { transactional } from 'koa-ambient';

/**
 * The data is kept in memory. Pass a folder to PGlite to keep it across restarts. PGlite has only
 * one connection, so never await `database.outside` inside a transaction. It would wait forever.
 */
export const pglite = new PGlite();

// PGlite has no adapter, so this is a driver of our own. With a PostgreSQL server, replace it with
// `transactional(pgDriver(pool))`, where `pgDriver` comes from 'koa-ambient/pg'.
export const database = transactional({
  root: () => pglite,
  // PGlite 0.6.3 rejects if a failed statement has turned the commit into a rollback.
  begin: (root, work: (tx: Transaction) => Promise<unknown>) => root.transaction(work),
});

/** Its queries join the current transaction, if there is one. */
export const db = database.handle;

export async function createTables(): Promise<void> {
  await pglite.exec(`
    create table if not exists accounts (
      id serial primary key,
      name text not null unique,
      seen_at timestamptz not null default now()
    );
    create table if not exists documents (
      id uuid primary key default gen_random_uuid(),
      owner int not null references accounts,
      name text not null,
      type text not null,
      charset text not null,
      content bytea not null,
      created_at timestamptz not null default now()
    );
    create table if not exists audit (
      action text not null,
      document_id uuid not null,
      actor text not null,
      address inet,
      forwarded_for inet[] not null,
      request_id text not null,
      at timestamptz not null default now()
    );
  `);
}
