// Reads the calling thread by system calls alone, so all of this works without /proc.
import { ascending, type CapabilitySets, type IdKind, type IdSets, type Ids } from "../model/state.js";
import {
  CAPABILITY_VERSION,
  NGROUPS_MAX,
  NO_ID,
  PR_CAP_AMBIENT,
  PR_CAP_AMBIENT_IS_SET,
  PR_CAPBSET_READ,
  PR_GET_NO_NEW_PRIVS,
  PR_GET_SECUREBITS,
} from "./constants.js";
import { checked, libc, syscall, trySyscall } from "./libc.js";

const real = new Uint32Array(1);
const effective = new Uint32Array(1);
const saved = new Uint32Array(1);
let groups = new Uint32Array(64);

export function readFsId(kind: IdKind): number {
  // An invalid ID changes nothing, and the call returns the current one.
  return kind === "uid" ? libc().setfsuid(NO_ID) : libc().setfsgid(NO_ID);
}

export function readKind(kind: IdKind): Ids {
  // So that a call that fills nothing in doesn't pass for the last one.
  real[0] = effective[0] = saved[0] = NO_ID;
  if (kind === "uid") checked("getresuid", libc().getresuid(real, effective, saved));
  else checked("getresgid", libc().getresgid(real, effective, saved));
  return { real: real[0], effective: effective[0], saved: saved[0], fs: readFsId(kind) };
}

function readGroups(): number[] {
  let count = libc().getgroups(groups.length, groups);
  if (count === -1) {
    groups = new Uint32Array(NGROUPS_MAX);
    count = checked("getgroups", libc().getgroups(groups.length, groups));
  }
  const list: number[] = [];
  for (let index = 0; index < count; index++) list.push(groups[index] as number);
  // The kernel sorts by the IDs outside any user namespace.
  return count > 1 ? ascending(list) : list;
}

export function readIds(): IdSets {
  return { uid: readKind("uid"), gid: readKind("gid"), groups: readGroups() };
}

export function readSecurebits(): number {
  return syscall("prctl", PR_GET_SECUREBITS);
}

const header = new Uint32Array([CAPABILITY_VERSION, 0]);
const words = new Uint32Array(6);

/** Whether each of `tids` has the calling thread's effective, permitted and inheritable sets. */
export function shareCapabilities(tids: readonly number[]): boolean {
  capget();
  const own = words.slice();
  return tids.every((tid) => {
    header[1] = tid;
    return (
      trySyscall("capget", header, words.fill(0xffffffff)) === 0 &&
      own.every((word, at) => word === words[at])
    );
  });
}

/** The three sets that one call gives. */
export function capget(): Pick<CapabilitySets, "effective" | "permitted" | "inheritable"> {
  header[1] = 0;
  syscall("capget", header, words.fill(0xffffffff));
  const set = (low: number): bigint =>
    BigInt(words[low] as number) | (BigInt(words[low + 3] as number) << 32n);
  return { effective: set(0), permitted: set(1), inheritable: set(2) };
}

export function readCapabilities(): CapabilitySets {
  const probe = (...question: [number] | [number, number]): bigint => {
    let mask = 0n;
    for (let bit = 0; bit < 64; bit++) {
      // Every kernel knows bit 0, so a failure there is real. Later ones mark the end of its list.
      const answer = (bit ? trySyscall : syscall)("prctl", ...([...question, bit] as [number, number]));
      if (answer === 1) mask |= 1n << BigInt(bit);
    }
    return mask;
  };
  return {
    ...capget(),
    ambient: probe(PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET),
    bounding: probe(PR_CAPBSET_READ),
    noNewPrivs: syscall("prctl", PR_GET_NO_NEW_PRIVS) === 1,
  };
}
