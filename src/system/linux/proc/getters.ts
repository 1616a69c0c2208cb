// Reads the calling thread by system calls, which need no /proc.

import { bitsOf, type CapabilitySets, maskOf } from "../../../model/capabilities.js";
import { holdsId, type IdKind, type IdSets, type Ids, type State, UNKNOWN_ID } from "../../../model/state.js";
import { getGroups, getResIds } from "../../libc/getters.js";
import { checked, EINVAL, errno } from "../../libc/library.js";
import { fstat } from "../abi/stat.js";
import {
  CAPABILITY_VERSION,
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
} from "../constants.js";
import { libc, pid, syscall, trySyscall } from "../libc.js";
import type { LinuxState } from "../rules/calls.js";
import { markUnknown, overflowId } from "./namespace.js";
import { type Task, withTasks } from "./tasks.js";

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

let held: { readonly any: boolean; readonly setuid: boolean } | undefined;
// Set for good once a thread has one ID of that kind and no capability: it can never have another.
const isFixed = { uid: false, gid: false };

// systemd's ~@privileged filter kills a process that calls setfsuid, even to read.
function readFourIds(kind: IdKind, euid?: number): Ids {
  const { real, effective, saved } = getResIds(libc(), kind);
  if (isFixed[kind]) return { real, effective, saved, fs: effective };
  // Root seldom loses its capabilities and stays root, so it isn't asked each time.
  if (!held || (euid ?? effective) !== 0) {
    const { permitted } = capget();
    held = { any: permitted !== 0n, setuid: (permitted & SETUID) !== 0n };
  }
  const fs = held.setuid ? readFsId(kind) : readFsIdFromPipe(kind);
  isFixed[kind] = !held.any && real === fs && effective === fs && saved === fs;
  return { real, effective, saved, fs };
}

/** Whether the real or effective uid is one that the user namespace doesn't map. It may be root's. */
export function hasUnmappedUid(): boolean {
  const ids = getResIds(libc(), "uid");
  if (ids.real !== overflowId("uid") && ids.effective !== overflowId("uid")) return false;
  // This call alone gives -1 for such a uid, rather than the overflow ID.
  const uids = Uint32Array.of(UNKNOWN_ID, UNKNOWN_ID);
  const status = withPipe(
    (fd) => trySyscall("fcntl", fd, F_SETOWN, pid()) || trySyscall("fcntl", fd, F_GETOWNER_UIDS, uids),
  );
  return status === 0 ? uids.includes(UNKNOWN_ID) : holdsId(markUnknown(readIds()).uid, UNKNOWN_ID);
}

export function readIds(): IdSets {
  const uid = readFourIds("uid");
  return { uid, gid: readFourIds("gid", uid.effective), groups: getGroups(libc()) };
}

export function readSecurebits(): number {
  const securebits = trySyscall("prctl", PR_GET_SECUREBITS);
  // A kernel without them still has this one bit.
  if (securebits === -1 && errno() === EINVAL) return syscall("prctl", PR_GET_KEEPCAPS) * KEEP_CAPS;
  return checked("prctl", securebits);
}

const header = new Uint32Array([CAPABILITY_VERSION, 0]);
const words = new Uint32Array(6);

/** Whether each of `tasks` has the calling thread's effective, permitted and inheritable sets. */
export function shareCapabilities(tasks: readonly Task[]): boolean {
  capget();
  const own = words.slice();
  return tasks.every(({ tid }) => {
    header[1] = tid;
    return (
      trySyscall("capget", header, words.fill(0xffffffff)) === 0 &&
      own.every((word, at) => word === words[at])
    );
  });
}

const halves = new Uint32Array(2);
const whole = new BigUint64Array(halves.buffer);

// capget gives the three low halves, then the three high ones.
function joinSet(index: number): bigint {
  halves[0] = words[index] as number;
  halves[1] = words[index + 3] as number;
  return whole[0] as bigint;
}

/** The three sets that one call gives. */
export function capget(): Pick<CapabilitySets, "effective" | "permitted" | "inheritable"> {
  header[1] = 0;
  syscall("capget", header, words.fill(0xffffffff));
  return { effective: joinSet(0), permitted: joinSet(1), inheritable: joinSet(2) };
}

function readBounding(): bigint {
  let mask = 0n;
  for (let bit = 0; bit < 64; bit++) {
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
