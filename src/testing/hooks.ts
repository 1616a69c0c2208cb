// Runs the preload's code at two moments for which `bun test` has no hook.

import { afterAll, beforeAll, beforeEach, mock, runnerModule } from "./runner.js";

/** Calls `onCode` before any of the suite's code can run, and `onEnd` after the last global `afterAll` of any preload. */
export function hookRun(onCode: () => void, onEnd: () => void): void {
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
  Object.assign(runnerModule as object, { afterAll: replacement });
  mock.module("bun:test", () => ({ ...runnerModule, default: runnerModule }));

  // With --rerun-each or --no-isolate, files and tests still come after the end, and not always after a beforeAll.
  beforeAll(onCode);
  beforeEach(onCode);
  const onResolve = ({ path, importer }: { path: string; importer: string }): undefined => {
    if (path === Bun.main) isPreloading = false;
    if (importer === "" || path === Bun.main) onCode();
  };
  Bun.plugin({
    name: "bun-privileges",
    setup: (build) => void build.onResolve({ filter: /^\// }, onResolve),
  });
}
