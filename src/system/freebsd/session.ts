// FreeBSD's half of a transition: makes each call once, and reads the result back from two witnesses.

import { mismatch } from "../../model/errors.js";
import { ascending, difference, NOT_DUMPABLE, type State, sameList, UNKNOWN_ID } from "../../model/state.js";
import { Jail, outsideJail } from "../libc/jail.js";
import { checked } from "../libc/library.js";
import type { Session, SessionOptions } from "../system.js";
import {
  identify,
  libc,
  PROC_NO_NEW_PRIVS_ENABLE,
  PROC_NO_NEW_PRIVS_STATUS,
  PROC_TRACE_CTL,
  PROC_TRACE_CTL_DISABLE,
  PROC_TRACE_STATUS,
  procctl,
  readIds,
  readProcctl,
} from "./libc.js";
import { type FreeBsdCall, findObstacle, plan } from "./rules.js";

// Bun's own getters are the second witness. They are taken now, before a test can mock them.
const { getuid, geteuid, getgid, getegid, getgroups } = process as Required<typeof process>;

const TRACING_DISABLED = -1;
const SANDBOXES = "a MAC policy or Capsicum";
const ADVICE = `Check for ${SANDBOXES}, or native code that changes credentials.`;

const NO_CAPABILITIES = { effective: 0n, permitted: 0n, inheritable: 0n, ambient: 0n, bounding: 0n };

export function readState(): State {
  const noNewPrivs = readProcctl(PROC_NO_NEW_PRIVS_STATUS) === PROC_NO_NEW_PRIVS_ENABLE;
  return { ...readIds(), ...NO_CAPABILITIES, noNewPrivs };
}

// They know no saved ID, and always list the effective gid.
function differenceByBun({ uid, gid, groups }: State): string | undefined {
  const withEgid = (list: readonly number[]): number[] =>
    ascending(new Set([gid.effective, ...list].map((id) => id >>> 0)));
  const seen = [
    ...[getuid(), geteuid(), getgid(), getegid()].map((id) => id >>> 0),
    ...withEgid(getgroups()),
  ];
  const wanted = [uid.real, uid.effective, gid.real, gid.effective, ...withEgid(groups)];
  return sameList(seen, wanted)
    ? undefined
    : "other IDs or groups by process.getuid() and its kin than by libc";
}

function disableTracing(): void {
  const status = procctl(PROC_TRACE_CTL, Int32Array.of(PROC_TRACE_CTL_DISABLE));
  // A debugger makes that call fail. Once an ID has changed, the kernel keeps core dumps and new debuggers off anyway.
  if (status === -1 && libc().issetugid() === 1) return;
  checked("procctl", status);
  if (readProcctl(PROC_TRACE_STATUS) !== TRACING_DISABLED)
    throw mismatch("the process", "tracing still enabled", ADVICE);
}

export function openSession({ chroot }: SessionOptions): Session {
  const jail = chroot === undefined ? undefined : new Jail(chroot, { ...libc(), identify });
  return {
    dumpable: undefined,
    sandboxes: SANDBOXES,
    read: readState,
    plan: (from, to, { regain, isUndo }) => plan(from, to, regain, isUndo ? undefined : jail),
    findObstacle,
    prepare() {},
    run: (call: FreeBsdCall) => checked(call.name, call.forProcess()),
    verify(state) {
      const problem = difference(readState(), state) ?? differenceByBun(state);
      if (problem) throw mismatch("the process", problem, ADVICE);
    },
    verifyJail() {
      if (jail && jail.identify("/") !== jail.identity) throw outsideJail("root");
      if (jail && jail.identify(".") !== jail.identity) throw outsideJail("working directory");
    },
    canRegain: (kind, id) =>
      libc()[kind === "uid" ? "setresuid" : "setresgid"](UNKNOWN_ID, UNKNOWN_ID, id) !== -1,
    // With tracing off, the kernel dumps no core whatever kern.sugid_coredump says.
    restoreFlags: (dumpable) => dumpable === NOT_DUMPABLE && disableTracing(),
    isIrreversible: () => jail?.entered === true,
    close() {},
  };
}
