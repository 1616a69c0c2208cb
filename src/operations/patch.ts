// Replaces a function of Bun's or Node's with one that wraps it.

import { orUndefined } from "../model/errors.js";

/** Bun's functions that start a child. */
export const SPAWNS = ["spawn", "spawnSync"] as const;

/** Replaces `object[name]` with a function of the same name and length. */
export function patch<T extends object, R>(
  object: T,
  name: keyof T,
  call: (original: (...args: unknown[]) => R, args: unknown[]) => R,
): void {
  const original = object[name] as (...args: unknown[]) => R;
  Reflect.set(
    object,
    name,
    new Proxy(original, { apply: (_, self, args) => call(original.bind(self), args) }),
  );
}

/** Lets `import { homedir }` follow, from Bun 1.5 on. A suite may have stubbed even this. */
export const publishPatches = (): unknown =>
  orUndefined(() => process.getBuiltinModule("node:module").syncBuiltinESMExports());
