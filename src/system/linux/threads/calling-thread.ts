// Changes the calling thread alone.

import { mismatch, refusal, SANDBOX_ADVICE } from "../../../model/errors.js";
import { difference } from "../../../model/state.js";
import { checked, EINVAL, EPERM, errno } from "../../libc/library.js";
import type { Session } from "../../system.js";
import { capget } from "../abi/capabilities.js";
import { trySyscall } from "../abi/syscalls.js";
import { type LinuxState, readFsId, readIds, readSecurebits } from "../read/caller.js";
import { missingFeature } from "../read/features.js";
import { asShown, markUnknown } from "../read/namespace.js";
import type { LinuxCall, RawCall } from "../rules/calls.js";

/** The threads that a transition is meant for. */
export type Threads = Pick<Session, "read" | "prepare" | "run" | "verify">;

function makeCall({ name, raw, feature }: LinuxCall): RawCall {
  if (!raw) throw new TypeError(`${name} can't be made on one thread`);
  const result = trySyscall(raw[0], raw[1], raw[2], raw[3]);
  // gVisor can show securebits, and yet refuse to set any but KEEP_CAPS.
  if (result === -1 && feature === "securebits" && [EINVAL, EPERM].includes(errno()))
    throw missingFeature(feature);
  checked(raw[0], result);
  return raw;
}

/** For a call that other threads are to repeat. setfsuid and setfsgid never report a refusal, so they are read back. */
export function runOnCaller(call: LinuxCall): RawCall {
  const raw = makeCall(call);
  const kind = call.name === "setfsuid" ? "uid" : call.name === "setfsgid" && "gid";
  if (kind && readFsId(kind) !== raw[1]) throw refusal(call.name, EPERM);
  return raw;
}

// No step on the calling thread alone changes the ambient or bounding set, no_new_privs or the securebits.
function readOwn(securebits: number): LinuxState {
  const { effective, permitted, inheritable } = capget();
  const { uid, gid, groups } = readIds(permitted);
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
}

export const callingThread: Threads = {
  read: () => markUnknown(readOwn(readSecurebits())),
  prepare() {},
  run: makeCall,
  verify(state) {
    const [actual, wanted] = [readOwn(0), asShown(state)];
    const problem = difference(actual, wanted);
    if (!problem) return;
    // That is how setfsuid and setfsgid refuse.
    const kind = actual.gid.fs !== wanted.gid.fs ? "gid" : actual.uid.fs !== wanted.uid.fs && "uid";
    if (kind) throw refusal(`setfs${kind}`, EPERM, "failed", SANDBOX_ADVICE);
    throw mismatch("the calling thread", problem);
  },
};
