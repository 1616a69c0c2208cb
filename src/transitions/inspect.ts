import { NOROOT, ORDINARY_SECUREBITS } from "../linux/constants.js";
import { isSupported } from "../linux/libc.js";
import { capget, hasUnmappedUid, readCapabilities, readIds, readSecurebits } from "../linux/self.js";
import { nameOf } from "../linux/status.js";
import { withTasks } from "../linux/tasks.js";
import { type Capabilities, toCapabilities } from "../model/capabilities.js";
import { Credentials } from "../model/credentials.js";
import { holdsId } from "../model/state.js";
import { memory } from "./memory.js";

/** One thread's identity, as /proc shows it. */
export type ThreadInfo = {
  readonly tid: number;
  readonly name: string;
  readonly credentials: Credentials;
  readonly capabilities: Capabilities;
};

/** The calling thread's capability sets. Needs no /proc. */
export function currentCapabilities(): Capabilities {
  return toCapabilities(readCapabilities());
}

/** Every thread's identity, oldest thread first. Needs /proc. */
export function inspectThreads(): readonly ThreadInfo[] {
  const threads = withTasks((tasks) => tasks.snapshot()).map((thread) =>
    Object.freeze({
      tid: thread.tid,
      name: nameOf(thread),
      credentials: new Credentials(thread.state),
      capabilities: toCapabilities(thread.state),
    }),
  );
  return Object.freeze(threads.reverse());
}

/**
 * Whether any uid is 0 or any capability is permitted. It never throws, and is true for root on every
 * system. Where the test preload or `unprivileged` has put privilege aside, it is false.
 */
export function isPrivileged(): boolean {
  if (!isSupported()) return process.getuid?.() === 0 || process.geteuid?.() === 0;
  try {
    const { effective, permitted } = capget();
    // A sandbox that sets the same bits locks them.
    const isMarked = (): boolean =>
      (readSecurebits() & (ORDINARY_SECUREBITS | (NOROOT << 1))) === ORDINARY_SECUREBITS;
    if (!effective && (memory().ordinary || isMarked())) return false;
    if (permitted !== 0n) return true;
    const { uid } = readIds();
    return holdsId(uid, 0) || uid.fs === 0 || hasUnmappedUid();
  } catch {
    // Then the caller tries to drop, and learns what is wrong.
    return true;
  }
}
