// The repository. It imports nothing from the server, and is handed neither user nor connection.
import { currentCtx } from 'koa-ambient';
import { inTransaction, query } from './database';

declare module 'koa' {
  interface DefaultState {
    user: string;
  }
}

export interface Summary {
  id: string;
  name: string;
  size: number;
}

const SUMMARY = 'id, name, length(content) as size';

export function addDocument(name: string, content: Uint8Array): Promise<Summary> {
  return inTransaction(async () => {
    const [added] = (await query<Summary>(
      `insert into documents (owner, name, content) values ($1, $2, $3) returning ${SUMMARY}`,
      [currentCtx().state.user, name, content],
    )) as [Summary];
    await audit('upload', added.id);
    return added;
  });
}

export function listDocuments(): Promise<Summary[]> {
  const sql = `select ${SUMMARY} from documents where owner = $1 order by created_at, id`;
  return query(sql, [currentCtx().state.user]);
}

export async function findDocument(
  id: string,
): Promise<{ name: string; content: Uint8Array } | undefined> {
  const sql = 'select name, content from documents where id = $1 and owner = $2';
  const rows = await query<{ name: string; content: Uint8Array }>(sql, [
    id,
    currentCtx().state.user,
  ]);
  return rows[0];
}

/** Deletes everyone's documents from before `date`, and gives their number. */
export function deleteDocumentsBefore(date: Date): Promise<number> {
  return inTransaction(async () => {
    const sql = 'delete from documents where created_at < $1 returning id';
    const deleted = await query<{ id: string }>(sql, [date]);
    for (const { id } of deleted) await audit('expire', id);
    return deleted.length;
  });
}

async function audit(action: string, documentId: string): Promise<void> {
  const { state, ip, requestId } = currentCtx();
  await query(
    'insert into audit (action, document_id, actor, address, request_id) values ($1, $2, $3, $4, $5)',
    [action, documentId, state.user, ip || null, requestId],
  );
}
