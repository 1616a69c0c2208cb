// Runs the preload's code at two moments for which `bun test` has no hook.
import * as runner from "bun:test";

// Taken now, because the module's own binding is about to be replaced.
const { afterAll, mock } = runner;

/** Calls `onFile` before each test file loads, and `onEnd` after the last global `afterAll` of any preload. */
export function hookRun(onFile: () => void, onEnd: () => void): void {
  let isPreloading = true;
  let latest = 0;
  // Hooks run in the order of their registration, so ours is registered again behind each later one.
  const moveToEnd = (): void => {
    const own = ++latest;
    afterAll(() => (own === latest ? onEnd() : undefined));
  };
  const replacement: typeof afterAll = (...args) => {
    afterAll(...args);
    if (isPreloading) moveToEnd();
  };
  moveToEnd();
  Object.assign(require("bun:test"), { afterAll: replacement });
  mock.module("bun:test", () => ({ afterAll: replacement }));

  const onResolve = ({ path }: { path: string }): undefined => {
    if (path !== Bun.main) return;
    isPreloading = false;
    onFile();
  };
  Bun.plugin({
    name: "bun-privileges",
    setup: (build) => void build.onResolve({ filter: /^\// }, onResolve),
  });
}
