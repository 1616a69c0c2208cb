// Tells whether the calling thread has any privilege.
import { type IdSets, includesId, UNKNOWN_ID } from "../../../model/state.js";
import { canOpen } from "../../libc/library.js";
import type { Privilege } from "../../system.js";
import { NOROOT, TEST_SECUREBITS } from "../constants.js";
import { libc } from "../libc.js";
import { readProcFile } from "./files.js";
import { capget, hasUnmappedUid, readIds, readSecurebits } from "./getters.js";
import { markUnknown } from "./namespace.js";
import { parseStatus } from "./status.js";

// Without the JIT there is no bun:ffi, and an ordinary user must still be told from root.
function readFromProc(): Privilege {
  const { uid, effective, permitted } = markUnknown(parseStatus(readProcFile("/proc/self/status") ?? ""));
  if (effective) return "effective";
  return permitted || includesId(uid, 0) || includesId(uid, UNKNOWN_ID) ? "held" : "none";
}

export function readPrivilege(): Privilege {
  if (!canOpen(libc)) return readFromProc();
  const { effective, permitted } = capget();
  if (effective) return "effective";
  // A sandbox that sets the same securebits locks them.
  if ((readSecurebits() & (TEST_SECUREBITS | (NOROOT << 1))) === TEST_SECUREBITS) return "disarmed";
  if (permitted) return "held";
  return mayBeRoot(readIds()) ? "held" : "none";
}

/** For the calling thread's IDs. */
export function mayBeRoot({ uid }: IdSets): boolean {
  return includesId(uid, 0) || hasUnmappedUid();
}
