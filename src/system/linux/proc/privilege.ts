// Tells whether the calling thread has any privilege.

import { holdsId } from "../../../model/state.js";
import type { Privilege } from "../../system.js";
import { NOROOT, TEST_SECUREBITS } from "../constants.js";
import { capget, hasUnmappedUid, readIds, readSecurebits } from "./getters.js";

export function readPrivilege(): Privilege {
  const { effective, permitted } = capget();
  if (effective) return "effective";
  // A sandbox that sets the same securebits locks them.
  if ((readSecurebits() & (TEST_SECUREBITS | (NOROOT << 1))) === TEST_SECUREBITS) return "disarmed";
  if (permitted) return "held";
  const { uid } = readIds();
  return holdsId(uid, 0) || uid.fs === 0 || hasUnmappedUid() ? "held" : "none";
}
