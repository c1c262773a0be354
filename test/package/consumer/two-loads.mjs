// Loads two bundles of the package beside the installed one: of the same version, and of another.
import { createRequire } from 'node:module';
import * as installed from 'koa-ambient';

const require = createRequire(import.meta.url);
const bundled = require('./same-version.cjs');
const seen = {
  isSecondLoad: bundled.currentCtx !== installed.currentCtx,
  hasSameSignal: bundled.shutdownSignal === installed.shutdownSignal,
  hasSameCtx: await installed.runInCtx({}, (ctx) => bundled.currentCtx() === ctx),
};
try {
  require('./other-version.cjs');
} catch (error) {
  seen.refusal = error.message;
}
console.log(JSON.stringify(seen));
