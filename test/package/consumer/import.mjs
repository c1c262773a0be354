import { extend } from 'koa-ambient';
import check from './check.cjs';

await check(extend);
console.log(Object.keys(await import('koa-ambient')).join(' '));
