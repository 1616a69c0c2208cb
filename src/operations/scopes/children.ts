// Keeps a withFilesystemUser body from starting a child, which would have the process's identity, and not the user's.
//
// The kernel can't refuse one thread's fork for a while. So Bun's two functions are replaced for the length of the body.
// node:child_process reads them at each call.

import { unsupported } from "../../model/errors.js";
import { attempt, conflict } from "../../transition/failure.js";
import { conditions } from "../../transition/guards.js";
import { patch, SPAWNS } from "../patch.js";

const REASON =
  "a withFilesystemUser body is running, and a child would have the process's identity, not the user's. " +
  'Start it outside the scope, with spawnAs, as under "One child" in bun-privileges/docs/scopes.md.';

// A body may have kept this function, and outside a body it has to work as Bun's own does.
function spawnUnlessBorrowing(original: (...args: unknown[]) => unknown, args: unknown[]): unknown {
  if (conditions().borrowed) throw conflict("start a child", REASON);
  return original(...args);
}

/** Returns a function that puts the original back. */
function guard(name: (typeof SPAWNS)[number]): () => void {
  const original = Bun[name];
  patch(Bun, name, spawnUnlessBorrowing);
  const guarded = Bun[name];
  if (guarded === original)
    throw unsupported(`Bun.${name} is read-only, so the body could start a child. Don't freeze Bun.`);
  // If the body has put a spy there, that stays.
  return () => Bun[name] === guarded && Reflect.set(Bun, name, original);
}

/** Runs `scope`. While that has borrowed an identity, no child starts. */
export function withoutChildren<T>(action: string, scope: () => T): T {
  const restores: (() => void)[] = [];
  try {
    // A program may have taken one away.
    for (const name of SPAWNS) if (Bun[name]) restores.push(attempt(action, () => guard(name)));
    return scope();
  } finally {
    for (const restore of restores) restore();
  }
}
