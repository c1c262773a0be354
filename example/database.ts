import { PGlite, type Transaction } from '@electric-sql/pglite';
import { currentCtx, withState } from 'koa-ambient';

declare module 'koa' {
  interface DefaultState {
    transaction?: Transaction;
  }
}

/** In memory. Give PGlite a folder to keep the documents. */
export const database = new PGlite();

export async function createTables(): Promise<void> {
  await database.exec(`
    create table if not exists documents (
      id uuid primary key default gen_random_uuid(),
      owner text not null,
      name text not null,
      content bytea not null,
      created_at timestamptz not null default now()
    );
    create table if not exists audit (
      action text not null,
      document_id uuid not null,
      actor text not null,
      address inet,
      request_id text not null,
      at timestamptz not null default now()
    );
  `);
}

/** Runs a statement in the present transaction, if there is one. */
export async function query<Row>(sql: string, values: unknown[]): Promise<Row[]> {
  const { transaction } = currentCtx().state;
  return (await (transaction ?? database).query<Row>(sql, values)).rows;
}

/** Runs `work` in a transaction that `query` finds, and has committed it on return. */
export function inTransaction<T>(work: () => Promise<T>): Promise<T> {
  if (currentCtx().state.transaction) return work();
  return database.transaction((transaction) => withState({ transaction }, work));
}
