// Changes the calling thread alone.

import { mismatch, refusal } from "../../../model/errors.js";
import { difference } from "../../../model/state.js";
import { checked, EINVAL, EPERM, errno } from "../../libc/library.js";
import type { Session } from "../../system.js";
import { trySyscall } from "../libc.js";
import { missingFeature } from "../proc/features.js";
import { capget, readFsId, readIds, readSecurebits } from "../proc/getters.js";
import { asShown, markUnknown } from "../proc/namespace.js";
import type { LinuxCall, LinuxState, RawCall } from "../rules/calls.js";

/** The threads that a transition is meant for. */
export type Threads = Pick<Session, "read" | "prepare" | "run" | "verify">;

export function runOnCaller({ name, raw, feature }: LinuxCall): RawCall {
  if (!raw) throw new TypeError(`${name} can't be made on one thread`);
  const result = trySyscall(...raw);
  // gVisor can show securebits, and yet refuse to set any but KEEP_CAPS.
  if (result === -1 && feature === "securebits" && [EINVAL, EPERM].includes(errno()))
    throw missingFeature(feature);
  checked(raw[0], result);
  // These two never report a refusal.
  const kind = name === "setfsuid" ? "uid" : name === "setfsgid" && "gid";
  if (kind && readFsId(kind) !== raw[1]) throw refusal(name, EPERM);
  return raw;
}

/** No step on it changes the sets that are slow to read, so they are left out. */
export const callingThread: Threads = {
  read(): LinuxState {
    const { uid, gid, groups } = markUnknown(readIds());
    const { effective, permitted, inheritable } = capget();
    const securebits = readSecurebits();
    return {
      uid,
      gid,
      groups,
      effective,
      permitted,
      inheritable,
      ambient: 0n,
      bounding: 0n,
      noNewPrivs: false,
      securebits,
    };
  },
  prepare() {},
  run: runOnCaller,
  verify(state) {
    const problem = difference(asShown(this.read()), asShown(state));
    if (problem) throw mismatch("the calling thread", problem);
  },
};
