// Linux's half of a transition: joins its rules to the threads that they apply to.

import { succeeds } from "../../model/errors.js";
import { UNKNOWN_ID } from "../../model/state.js";
import { Jail } from "../libc/jail.js";
import type { Session, SessionOptions } from "../system.js";
import { AT_FDCWD } from "./abi/constants.js";
import { identify } from "./abi/stat.js";
import { trySyscall } from "./abi/syscalls.js";
import type { LinuxState } from "./read/caller.js";
import { hasFeature, missingFeature } from "./read/features.js";
import { markKnown, readAhead } from "./read/namespace.js";
import { Tasks } from "./read/thread-list.js";
import { findObstacle } from "./rules/obstacles.js";
import { type LinuxStep, plan } from "./rules/plan.js";
import { callingThread, type Threads } from "./threads/calling-thread.js";
import { checkJailed } from "./threads/check.js";
import { readFlags, writeFlags } from "./threads/flags.js";
import { loadHandler } from "./threads/signal/handler.js";
import { WholeProcess } from "./threads/whole-process.js";

const JAIL_CALLS = {
  identify: (path: string) => identify(AT_FDCWD, path),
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
    threads = tasks ? new WholeProcess(tasks, options) : callingThread;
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
        succeeds(loadHandler);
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
