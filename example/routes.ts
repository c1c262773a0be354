import Router from '@koa/router';
import type { Context } from 'koa';
import { waitUntil } from 'koa-ambient';
import { addDocument, audit, findDocument, listDocuments, MAX_BYTES } from './documents';
import { contentTypeOf } from './media-types';
import { toCsv, toHtml } from './views';

const UUID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/;

export const router = new Router();

router.get('/', (ctx) => ctx.redirect('/documents'));

router.post('/documents', async (ctx) => {
  // The getter has already applied `safeFilename`, so the name has no path or control character.
  const name = ctx.request.attachment?.filename;
  if (!name) return ctx.throw(400, 'Send Content-Disposition: attachment; filename="a.txt"');
  const { type, charset } = ctx.request;

  // The transaction commits before the response is built, so a 201 means that the file is stored.
  const document = await addDocument({ name, type, charset, content: await readBody(ctx) });
  ctx.status = 201;
  ctx.set('Location', `/documents/${document.id}`);
  ctx.body = document;
});

router.get('/documents', async (ctx) => {
  const format = ctx.accepts('json', 'html', 'csv');
  if (!format) return ctx.throw(406, 'Accept application/json, text/html or text/csv');

  const documents = await listDocuments();
  ctx.type = format;
  if (format === 'json') {
    ctx.body = documents;
    return;
  }
  const language = ctx.acceptsLanguages('en', 'de') || 'en';
  ctx.set('Content-Language', language);
  ctx.body = (format === 'html' ? toHtml : toCsv)(documents, language);
});

router.get('/documents/:id', async (ctx) => {
  const { id = '' } = ctx.params;
  if (!UUID.test(id)) return ctx.throw(404);
  const document = await findDocument(id);
  if (!document) return ctx.throw(404);

  // The response does not wait for the audit row, but a shutdown does.
  waitUntil(audit('download', id));

  // The fallback is for clients that do not read `filename*`.
  ctx.attachment(document.name, { fallback: document.name.replace(/[^ -~]/gu, '_') });
  ctx.set('Content-Type', contentTypeOf(document));
  ctx.set('X-Content-Type-Options', 'nosniff');
  ctx.body = Buffer.from(document.content);
});

async function readBody(ctx: Context): Promise<Buffer> {
  const throwTooLarge = (): never =>
    ctx.throw(413, `The limit is ${MAX_BYTES} bytes`, { headers: { Connection: 'close' } });
  if (ctx.request.length > MAX_BYTES) throwTooLarge();

  const chunks: Buffer[] = [];
  let size = 0;
  // A chunked body declares no length, so count its bytes. Leaving the loop must not destroy the
  // request, or the 413 could not be sent.
  for await (const chunk of ctx.req.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_BYTES) throwTooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
