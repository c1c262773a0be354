import type { Request } from 'koa';
import { watchClose } from './end';
import { Life, lifeOf } from './life';

export const lifeMembers: ThisType<Request> = {
  get startedAt(): number {
    return recordOf(this).startedAt;
  },

  get signal(): AbortSignal {
    const life = recordOf(this);
    watchClose(life);
    life.controller ??= new AbortController();
    if (life.closed && !life.delivered) life.controller.abort();
    return life.controller.signal;
  },
};

/** A `ctx` that came straight from `app.createContext`, as in WebSocket adapters, has none yet. */
function recordOf({ ctx }: Request): Life {
  return lifeOf(ctx) ?? new Life(ctx);
}
