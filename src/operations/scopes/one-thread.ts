// The scope that changes the calling thread alone, which withFilesystemUser and spawnAs are built on.

import type { Resolved } from "../../model/accounts.js";
import { slot } from "../../model/slot.js";
import type { State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { attempt, conflict } from "../../transition/failure.js";
import { conditions } from "../../transition/guards.js";
import { transition } from "../../transition/transition.js";
import { runThenEnd } from "./callback.js";
import { findShared, keyOf, restoreStart } from "./stack.js";

/** The uid that `restAs` last changed to. */
export const resting = slot<{ uid?: number }>("resting user", () => ({}));

export function isAtRest({ uid }: State): boolean {
  return uid.real === resting().uid && uid.effective === uid.real && uid.saved === 0;
}

function asFilesystemUser(start: State, identity: Resolved): State {
  const { rules } = system();
  // `access` goes by the real uid, and for the resting user it would deny this user's own files.
  const base = isAtRest(start) ? rules.withIds(start, "uid", { real: 0 }) : start;
  const end = rules.withFsId(base, "uid", identity.uid);
  const effective = identity.uid === 0 ? end.effective : 0n;
  return {
    ...end,
    gid: { ...end.gid, fs: identity.gid },
    groups: rules.groupsFor(start, identity),
    effective,
  };
}

/** Runs a synchronous `body` with the filesystem IDs and groups of `identity`. Check the caller and its room first. */
export function borrow<T>(action: string, identity: Resolved, body: () => T): T {
  const state = conditions();
  const key = keyOf(identity);
  const target = (start: State): State => asFilesystemUser(start, identity);
  if (state.borrowed === key) {
    // The outer body may have changed the IDs by other means, so this one is checked too.
    transition({ action, target, regain: true, callerOnly: true });
    return body();
  }
  if (state.borrowed)
    throw conflict(action, "withFilesystemUser can't nest another identity. Call them in turn.");
  findShared(action, key);

  const restoreNewThreads = attempt(action, system().watchNewThreads);
  const borrowAndRun = (): unknown => {
    const outcome = transition({ action, target, scope: "enter", regain: true, callerOnly: true });
    state.borrowed = key;
    return runThenEnd(body, () => {
      state.borrowed = undefined;
      restoreStart(outcome, true);
    });
  };
  const hasRested = resting().uid !== undefined;
  return runThenEnd(borrowAndRun, () =>
    attempt("restore the threads that started meanwhile", () => restoreNewThreads(hasRested), false),
  ) as T;
}
