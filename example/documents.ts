// The repository. Its callers pass no user and no connection, because both come from the context.
import { currentCtx } from 'koa-ambient';
import { accountId } from './account';
import { database, db } from './database';

export interface Summary {
  id: string;
  name: string;
  size: number;
}

export interface Upload {
  name: string;
  /** The media type and the charset that the client declared. Either may be empty. */
  type: string;
  charset: string;
  content: Uint8Array;
}

export const MAX_BYTES = 1024 * 1024;

const SUMMARY = 'id, name, length(content) as size';

export async function addDocument({ name, type, charset, content }: Upload): Promise<Summary> {
  // This may create the account, and its id stays cached after a rollback. So it runs first,
  // outside the transaction.
  const owner = await accountId.get();
  return database.run(async () => {
    const { rows } = await db.query<Summary>(
      `insert into documents (owner, name, type, charset, content)
       values ($1, $2, $3, $4, $5) returning ${SUMMARY}`,
      [owner, name, type, charset, content],
    );
    const added = rows[0]!;
    await audit('upload', added.id);
    return added;
  });
}

export async function listDocuments(): Promise<Summary[]> {
  const sql = `select ${SUMMARY} from documents where owner = $1 order by created_at, id`;
  const { rows } = await db.query<Summary>(sql, [await accountId.get()]);
  return rows;
}

export async function findDocument(id: string): Promise<Upload | undefined> {
  const sql = 'select name, type, charset, content from documents where id = $1 and owner = $2';
  const { rows } = await db.query<Upload>(sql, [id, await accountId.get()]);
  return rows[0];
}

/** Deletes all users' documents that were created before `date`, and returns how many. */
export function deleteDocumentsBefore(date: Date): Promise<number> {
  return database.run(async () => {
    const sql = 'delete from documents where created_at < $1 returning id';
    const { rows } = await db.query<{ id: string }>(sql, [date]);
    for (const { id } of rows) await audit('expire', id);
    return rows.length;
  });
}

export async function audit(action: string, documentId: string): Promise<void> {
  const { state, ip, ips, requestId } = currentCtx();
  await db.query(
    `insert into audit (action, document_id, actor, address, forwarded_for, request_id)
     values ($1, $2, $3, $4, $5, $6)`,
    [action, documentId, state.user, ip || null, ips, requestId],
  );
}
