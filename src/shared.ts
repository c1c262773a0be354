// A process can load this package more than once, through hot reload, `jest.resetModules()` or a
// bundle beside `node_modules`. All loads must act as one, so all process-wide state is kept here.
// For the same reason, our keys on other objects come from `Symbol.for`.

/** This repeats `package.json`, which a bundle does not contain. */
const VERSION = '0.7.0';

/** Every version has to find the `version` of any other under this key. */
const REGISTRY = Symbol.for('koa-ambient');

interface Registry {
  readonly version: string;
  readonly values: Map<string, unknown>;
}

const globals = globalThis as { [REGISTRY]?: Registry };
globals[REGISTRY] ??= { version: VERSION, values: new Map() };
const { version, values } = globals[REGISTRY];

if (version !== VERSION) {
  throw new Error(
    `koa-ambient ${VERSION} cannot be loaded, because this process already uses ${version}. Run ` +
      '`npm ls koa-ambient` to find the package that installs a second version. That package ' +
      'should list koa-ambient in its peerDependencies.',
  );
}

/** Returns the process-wide value called `name`. Only the first load calls `create`. */
export function shared<T>(name: string, create: () => T): T {
  if (!values.has(name)) values.set(name, create());
  return values.get(name) as T;
}
