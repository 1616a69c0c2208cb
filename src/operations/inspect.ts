// Reads capabilities, threads and privilege, and changes nothing.

import { Credentials } from "../accounts/credentials.js";
import { type Capabilities, toCapabilities } from "../model/capabilities.js";
import { slot } from "../model/slot.js";
import { findSystem, system } from "../system/index.js";
import type { ThreadState } from "../system/system.js";

/** One thread's identity, as the kernel shows it. */
export type ThreadInfo = {
  readonly tid: number;
  readonly name: string;
  readonly credentials: Credentials;
  readonly capabilities: Capabilities;
};

/** `isOn` is set while the test helpers pass the process off as an ordinary user's. */
export const ordinaryMode = slot<{ isOn?: boolean | undefined }>("ordinary mode", () => ({}));

/** The calling thread's capability sets. Linux only. */
export function currentCapabilities(): Capabilities {
  return toCapabilities(system().readCapabilities());
}

/** Every thread's identity, oldest thread first. Linux only. */
export function inspectThreads(): readonly ThreadInfo[] {
  const describe = ({ tid, name, state }: ThreadState): ThreadInfo =>
    Object.freeze({ tid, name, credentials: new Credentials(state), capabilities: toCapabilities(state) });
  return Object.freeze(system().readThreads().map(describe));
}

/**
 * Whether any uid is 0 or may be, or any capability is permitted. It never throws, and is true for root on
 * every system. Under the test preload and in `unprivileged`, it is false.
 */
export function isPrivileged(): boolean {
  try {
    const privilege = findSystem()?.readPrivilege();
    if (!privilege) return process.getuid?.() === 0 || process.geteuid?.() === 0;
    return privilege === "effective" || (privilege === "held" && !ordinaryMode().isOn);
  } catch {
    // Then the caller tries to drop, and learns what is wrong.
    return true;
  }
}
