// Tells whether the calling thread has any privilege.

import { succeeds } from "../../../model/errors.js";
import { type IdSets, includesId, UNKNOWN_ID } from "../../../model/state.js";
import type { Privilege } from "../../system.js";
import { capget } from "../abi/capabilities.js";
import { NOROOT_LOCKED, TEST_SECUREBITS } from "../abi/constants.js";
import { libc } from "../abi/syscalls.js";
import { hasUnmappedUid, readIds, readSecurebits } from "./caller.js";
import { markUnknown } from "./namespace.js";
import { readProcFile } from "./proc.js";
import { parseStatus } from "./status.js";

// Under Node, or without the JIT, there is no bun:ffi, and an ordinary user must still be told from root.
function readFromProc(): Privilege {
  const { uid, effective, permitted } = markUnknown(parseStatus(readProcFile("/proc/self/status") ?? ""));
  if (effective) return "effective";
  return permitted || includesId(uid, 0) || includesId(uid, UNKNOWN_ID) ? "held" : "none";
}

export function readPrivilege(): Privilege {
  if (!succeeds(libc)) return readFromProc();
  const { effective, permitted } = capget();
  if (effective) return "effective";
  // A sandbox that sets the same securebits locks them.
  if ((readSecurebits() & (TEST_SECUREBITS | NOROOT_LOCKED)) === TEST_SECUREBITS) return "disarmed";
  if (permitted) return "held";
  return mayBeRoot(readIds()) ? "held" : "none";
}

/** For the calling thread's IDs. */
export function mayBeRoot({ uid }: IdSets): boolean {
  return includesId(uid, 0) || hasUnmappedUid();
}
