// Reads the calling thread's IDs and groups through the calls that every system has.
import { CredentialError } from "../../model/errors.js";
import { ascending, type IdKind, type Ids, UNKNOWN_ID } from "../../model/state.js";
import { checked, type Libc } from "./library.js";

const real = new Uint32Array(1);
const effective = new Uint32Array(1);
const saved = new Uint32Array(1);
let groups = new Uint32Array(64);

/** For a buffer that held UNKNOWN_ID before the call, so that a call that fills nothing in is noticed. */
export function checkAnswer(call: string, id: number): number {
  if (id === UNKNOWN_ID) throw new CredentialError("ERR_VERIFICATION_FAILED", `${call} gave no answer.`);
  return id;
}

export function getResIds(libc: Libc, kind: IdKind): Omit<Ids, "fs"> {
  real[0] = effective[0] = saved[0] = UNKNOWN_ID;
  const name = kind === "uid" ? "getresuid" : "getresgid";
  checked(
    name,
    kind === "uid" ? libc.getresuid(real, effective, saved) : libc.getresgid(real, effective, saved),
  );
  return { real: checkAnswer(name, real[0]), effective: effective[0], saved: saved[0] };
}

/** Ascending, without the first `skip` entries. */
export function getGroups(libc: Libc, skip = 0): number[] {
  let count = libc.getgroups(groups.length, groups);
  if (count === -1) {
    groups = new Uint32Array(checked("getgroups", libc.getgroups(0, null)) + 1);
    count = checked("getgroups", libc.getgroups(groups.length, groups));
  }
  const list: number[] = [];
  for (let index = skip; index < count; index++) list.push(groups[index] as number);
  // Linux sorts by the IDs outside any user namespace.
  return count > 1 ? ascending(list) : list;
}
