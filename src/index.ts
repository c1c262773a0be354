import './koa-types';

export { currentCtx, detach, tryCurrentCtx } from './context/current-ctx';
export { pushState } from './context/push-state';
export { withState } from './context/state';
export { extend } from './extend';
export { drain } from './lifetime/drain';
export { onEnd } from './lifetime/on-end';
export { stopOnSignal } from './lifetime/stop-on-signal';
export { waitUntil } from './lifetime/wait-until';
export { shutdownSignal } from './listeners/signals/shutdown-signal';
export { runInCtx } from './run-in-ctx';
export { safeFilename } from './safe-filename';
export { transactional } from './transaction/transactional';
export { perRequest } from './values/per-request';
export { perTenant } from './values/per-tenant';

// Every type in a public signature is exported, so that users' declaration files can refer to it.
export type { AnyKoa, AppCtx, CtxCallback, KoaLike } from './app-types';
export type { Started } from './context/storage';
export type { Attachment } from './headers/content/content-disposition';
export type { ContentType } from './headers/content/content-type';
export type { Negotiation, Offers, Ranges } from './koa-types';
export type { DrainOptions } from './lifetime/drain';
export type { ExtendOptions } from './options';
export type { Outcome } from './record/end-tracker';
export type { CtxInit } from './run-in-ctx';
export type { Transactional, TransactionalOptions } from './transaction/types';
export type { PerRequest, PerRequestOptions } from './values/per-request';
export type { PerTenant, PerTenantOptions } from './values/per-tenant';
export type { TenantApp } from './values/tenant-cache';
