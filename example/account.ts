import { perRequest } from 'koa-ambient';
import { db } from './database';

declare module 'koa' {
  interface DefaultState {
    user: string;
  }
}

/** The id of the user's account. It is looked up, or created, at most once per request. */
export const accountId = perRequest(async (ctx) => {
  const { rows } = await db.query<{ id: number }>(
    `insert into accounts (name) values ($1)
     on conflict (name) do update set seen_at = now() returning id`,
    [ctx.state.user],
  );
  return rows[0]!.id;
});
