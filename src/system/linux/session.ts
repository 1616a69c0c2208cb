// Linux's half of a transition: joins its rules to the threads that they apply to.

import { UNKNOWN_ID } from "../../model/state.js";
import { Jail } from "../libc/jail.js";
import type { Session, SessionOptions } from "../system.js";
import { AT_FDCWD } from "./constants.js";
import { trySyscall } from "./libc.js";
import { checkJailed } from "./proc/check.js";
import { hasFeature, missingFeature } from "./proc/features.js";
import { markKnown, readAhead } from "./proc/namespace.js";
import { Tasks } from "./proc/tasks.js";
import type { LinuxState } from "./rules/calls.js";
import { findObstacle } from "./rules/obstacles.js";
import { type LinuxStep, plan } from "./rules/plan.js";
import { AllThreads } from "./threads/all-threads.js";
import { callingThread, type Threads } from "./threads/calling-thread.js";
import { readFlags, writeFlags } from "./threads/flags.js";
import { canLoadHandler } from "./threads/handler.js";

const JAIL_CALLS = {
  stat: (path: Uint8Array, into: BigUint64Array) => trySyscall("newfstatat", AT_FDCWD, path, into),
  chroot: (path: Uint8Array) => trySyscall("chroot", path),
  chdir: (path: Uint8Array) => trySyscall("chdir", path),
};

export function openSession(options: SessionOptions): Session {
  const { callerOnly } = options;
  const jail = options.chroot === undefined ? undefined : new Jail(options.chroot, JAIL_CALLS);
  const flags = readFlags();
  const tasks = callerOnly ? undefined : new Tasks();
  let threads: Threads;
  try {
    threads = tasks ? new AllThreads(tasks, options) : callingThread;
  } catch (error) {
    tasks?.close();
    throw error;
  }
  return {
    dumpable: flags.dumpable,
    sandboxes: "a seccomp filter or a security module",
    read: () => threads.read(),
    plan: (from: LinuxState, to: LinuxState, { regain, isUndo }) =>
      plan(from, to, { regain, callerOnly, jail: isUndo ? undefined : jail }),
    findObstacle: ({ call, before }: LinuxStep, end: LinuxState) => findObstacle(call, before, end),
    prepare(start, steps: readonly LinuxStep[]) {
      for (const { call } of steps)
        if (call.feature && !hasFeature(call.feature)) throw missingFeature(call.feature);
      if (jail) {
        // Nothing may be opened inside the jail, not even to explain a failure or to roll back.
        readAhead();
        canLoadHandler();
      }
      threads.prepare(start, steps);
    },
    run: (call) => threads.run(call),
    verify: (state) => threads.verify(state),
    verifyJail: () => tasks && jail && checkJailed(tasks, jail),
    canRegain: (kind, id) =>
      trySyscall(kind === "uid" ? "setresuid" : "setresgid", UNKNOWN_ID, UNKNOWN_ID, id) !== -1,
    restoreFlags: (dumpable) => writeFlags({ ...flags, dumpable }),
    isIrreversible: () => jail?.entered === true,
    close(end) {
      tasks?.close();
      if (tasks && end) markKnown(end);
    },
  };
}
