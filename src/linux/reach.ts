import { difference, type State } from "../model/state.js";
import type { Call } from "./calls.js";
import { mismatch } from "./check.js";
import { EPERM } from "./constants.js";
import type { RawCall } from "./every-thread.js";
import { refusal, syscall } from "./libc.js";
import { asShown, markUnknown } from "./namespace.js";
import { capget, readFsId, readIds, readSecurebits } from "./self.js";

/** The threads that a transition is meant for. */
export type Reach = {
  /** The calling thread's state, which the next calls start from. */
  read(): State;
  /** Throws unless the threads agree and `calls` can be made on them. Changes nothing. */
  prepare(start: State, calls: readonly Call[], isScope: boolean): void;
  run(call: Call): void;
  /** Throws unless every thread is in `state`. */
  verify(state: State): void;
};

export function runOnCaller({ name, raw }: Call): RawCall {
  if (!raw) throw new TypeError(`${name} can't be made on one thread`);
  syscall(...raw);
  // These two never report a refusal.
  const kind = name === "setfsuid" ? "uid" : name === "setfsgid" && "gid";
  if (kind && readFsId(kind) !== raw[1]) throw refusal(name, EPERM);
  return raw;
}

/** The calling thread alone. Its steps leave the sets that are slow to read as they are, so it leaves them out. */
export const callingThread: Reach = {
  read() {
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
