// Reads the calling thread by system calls, which need no /proc.

import { bitsOf, type CapabilitySets, maskOf } from "../../../model/capabilities.js";
import { holdsId, type IdKind, type IdSets, type Ids, type State, UNKNOWN_ID } from "../../../model/state.js";
import { getGroups, getResIds } from "../../libc/getters.js";
import { checked, EINVAL, errno } from "../../libc/library.js";
import { capget, tryCapget } from "../abi/capabilities.js";
import {
  F_GETOWNER_UIDS,
  F_SETOWN,
  KEEP_CAPS,
  O_CLOEXEC,
  PR_CAP_AMBIENT,
  PR_CAP_AMBIENT_IS_SET,
  PR_CAPBSET_READ,
  PR_GET_KEEPCAPS,
  PR_GET_NO_NEW_PRIVS,
  PR_GET_SECUREBITS,
} from "../abi/constants.js";
import { fstat } from "../abi/stat.js";
import { libc, pid, syscall, trySyscall } from "../abi/syscalls.js";
import { isUnknown, markUnknown, overflowId } from "./namespace.js";
import { type Task, withTasks } from "./thread-list.js";

/** A thread's securebits show only to itself. */
export type LinuxState = State & { readonly securebits: number };

const CAPABILITY_BITS = 64;
const SETUID = maskOf("CAP_SETUID");

function withPipe<T>(body: (fd: number) => T): T {
  const ends = Int32Array.of(-1, -1);
  syscall("pipe2", ends, O_CLOEXEC);
  try {
    return body(ends[0] as number);
  } finally {
    for (const fd of ends) libc().close(fd);
  }
}

/** For a thread that may call setfsuid. An invalid ID changes nothing, and the call returns the current one. */
export function readFsId(kind: IdKind): number {
  const id = kind === "uid" ? libc().setfsuid(UNKNOWN_ID) : libc().setfsgid(UNKNOWN_ID);
  return id === UNKNOWN_ID ? readFsIdFromPipe(kind) : id;
}

// A new pipe belongs to the filesystem IDs.
function readFsIdFromPipe(kind: IdKind): number {
  return withPipe(fstat)[kind];
}

type Held = { readonly any: boolean; readonly setuid: boolean };

/** What the thread had in its permitted set when it was last asked. */
let held: Held | undefined;
// True for good once a thread has one ID of that kind and no capability: it can never have another.
const isFixed = { uid: false, gid: false };

function noteHeld(permitted: bigint): Held {
  held = { any: permitted !== 0n, setuid: (permitted & SETUID) !== 0n };
  return held;
}

function readHeld(euid: number): Held {
  // Root seldom loses its capabilities and stays root, so it isn't asked each time.
  if (held && (euid === 0 || (isFixed.uid && isFixed.gid))) return held;
  return noteHeld(capget().permitted);
}

// setfsuid is the quick way to read a filesystem ID. But systemd's ~@privileged filter kills a process that calls it,
// so only a thread that holds CAP_SETUID does.
function addFsId(kind: IdKind, { real, effective, saved }: Omit<Ids, "fs">, { any, setuid }: Held): Ids {
  if (isFixed[kind]) return { real, effective, saved, fs: effective };
  const fs = setuid ? readFsId(kind) : readFsIdFromPipe(kind);
  isFixed[kind] = !any && real === fs && effective === fs && saved === fs;
  return { real, effective, saved, fs };
}

/** Whether the real or effective uid is one that the user namespace doesn't map. It may be root's. */
export function hasUnmappedUid(): boolean {
  const ids = getResIds(libc(), "uid");
  if (ids.real !== overflowId("uid") && ids.effective !== overflowId("uid")) return false;
  // F_GETOWNER_UIDS tells who made the last F_SETOWN. It alone gives -1 for such a uid, rather than the overflow ID.
  const uids = Uint32Array.of(UNKNOWN_ID, UNKNOWN_ID);
  const isAnswered = withPipe(
    (fd) =>
      trySyscall("fcntl", fd, F_SETOWN, pid()) === 0 && trySyscall("fcntl", fd, F_GETOWNER_UIDS, uids) === 0,
  );
  return isAnswered ? uids.includes(UNKNOWN_ID) : holdsId(markUnknown(readIds()).uid, UNKNOWN_ID);
}

/** A caller that has just read the permitted set passes it, which saves a system call. */
export function readIds(permitted?: bigint): IdSets {
  const uids = getResIds(libc(), "uid");
  const holds = permitted === undefined ? readHeld(uids.effective) : noteHeld(permitted);
  return {
    uid: addFsId("uid", uids, holds),
    gid: addFsId("gid", getResIds(libc(), "gid"), holds),
    groups: getGroups(libc()),
  };
}

export function readGroups(): { shown: readonly number[]; hasUnknown: boolean } {
  const shown = getGroups(libc());
  return { shown, hasUnknown: shown.some((gid) => isUnknown("groups", gid)) };
}

export function readSecurebits(): number {
  const securebits = trySyscall("prctl", PR_GET_SECUREBITS);
  // A kernel without them still has this one bit.
  if (securebits === -1 && errno() === EINVAL) return syscall("prctl", PR_GET_KEEPCAPS) * KEEP_CAPS;
  return checked("prctl", securebits);
}

/** Whether each of `tasks` has the calling thread's effective, permitted and inheritable sets. */
export function shareCapabilities(tasks: readonly Task[]): boolean {
  const own = capget();
  return tasks.every(({ tid }) => {
    const sets = tryCapget(tid);
    return (
      sets?.effective === own.effective &&
      sets.permitted === own.permitted &&
      sets.inheritable === own.inheritable
    );
  });
}

function readBounding(): bigint {
  let mask = 0n;
  for (let bit = 0; bit < CAPABILITY_BITS; bit++) {
    const answer = trySyscall("prctl", PR_CAPBSET_READ, bit);
    // EINVAL marks the end of the kernel's list, which is never empty.
    if (answer === -1 && bit > 0 && errno() === EINVAL) continue;
    if (checked("prctl", answer) === 1) mask |= 1n << BigInt(bit);
  }
  return mask;
}

/** Only a capability that is both permitted and inheritable can be ambient. Undefined if the kernel won't say. */
export function askAmbient({
  permitted,
  inheritable,
}: Pick<State, "permitted" | "inheritable">): bigint | undefined {
  let mask = 0n;
  for (const bit of bitsOf(permitted & inheritable)) {
    const answer = trySyscall("prctl", PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, bit);
    if (answer === -1 && errno() === EINVAL) return undefined;
    if (checked("prctl", answer) === 1) mask |= 1n << BigInt(bit);
  }
  return mask;
}

export function readCapabilities(): CapabilitySets {
  const sets = capget();
  const noNewPrivs = syscall("prctl", PR_GET_NO_NEW_PRIVS) === 1;
  // No answer is a kernel without the set, or a filter that hides it. /proc tells which.
  const ambient = askAmbient(sets) ?? withTasks((tasks) => tasks.readCaller().state.ambient);
  return { ...sets, ambient, bounding: readBounding(), noNewPrivs };
}

export function readState(): LinuxState {
  return { ...markUnknown(readIds()), ...readCapabilities(), securebits: readSecurebits() };
}
