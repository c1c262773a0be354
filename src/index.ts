import './koa-types';

export { currentCtx, detach, tryCurrentCtx } from './context/current-ctx';
export { pushState } from './context/push-state';
export { withState } from './context/state';
export { extend } from './extend';
export { drain } from './request/drain';
export { onEnd } from './request/cleanup';
export { stopOnSignal } from './shutdown/stop-on-signal';
export { waitUntil } from './request/wait-until';
export { shutdownSignal } from './shutdown/shutdown-signal';
export { runInCtx } from './jobs/run-in-ctx';
export { safeFilename } from './safe-filename';
export { transactional } from './transaction/transactional';
export { perRequest } from './values/per-request';
export { perTenant } from './tenants/per-tenant';

// Every type in a public signature is exported, so that users' declaration files can refer to it.
export type { AnyKoa, AppCtx, CtxCallback, KoaLike, Started } from './types';
export type { Attachment } from './headers/content/content-disposition';
export type { ContentType } from './headers/content/content-type';
export type { Negotiation, Offers, Ranges } from './koa-types';
export type { DrainOptions } from './request/drain';
export type { ExtendOptions } from './options';
export type { Outcome } from './request/end-tracker';
export type { CtxInit } from './jobs/run-in-ctx';
export type { Transactional, TransactionalOptions } from './transaction/types';
export type { PerRequest, PerRequestOptions } from './values/per-request';
export type { PerTenant, PerTenantOptions } from './tenants/per-tenant';
export type { TenantApp } from './tenants/tenant-app';
