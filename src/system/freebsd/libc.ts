// FreeBSD's libc, with one meaning of "groups" across versions 14 and 15.

import { errnoNames, refusal, unsupported } from "../../model/errors.js";
import type { IdSets } from "../../model/state.js";
import { getGroups, getResIds } from "../libc/getters.js";
import { checked, cString, defineLibc, EINVAL, errno } from "../libc/library.js";

const _SC_NGROUPS_MAX = 4;
const EFAULT = 14;
const ENOTCAPABLE = 93;
const ECAPMODE = 94;
const P_PID = 0;
/** Room for a `struct stat`, in 32-bit words. */
const STAT_WORDS = 64;

const NO_CAPSICUM = "Capsicum's capability mode isn't supported. Make this call before cap_enter.";

export const PROC_TRACE_CTL = 7;
export const PROC_TRACE_STATUS = 8;
export const PROC_TRACE_CTL_DISABLE = 2;
export const PROC_NO_NEW_PRIVS_CTL = 19;
export const PROC_NO_NEW_PRIVS_STATUS = 20;
export const PROC_NO_NEW_PRIVS_ENABLE = 1;

export const libc = defineLibc(
  "libc.so.7",
  {
    __error: { args: [], returns: "ptr" },
    _exit: { args: ["i32"], returns: "void" },
    chdir: { args: ["ptr"], returns: "i32" },
    chroot: { args: ["ptr"], returns: "i32" },
    getpid: { args: [], returns: "i32" },
    issetugid: { args: [], returns: "i32" },
    procctl: { args: ["u32", "i64", "i32", "ptr"], returns: "i32" },
    setenv: { args: ["ptr", "ptr", "i32"], returns: "i32" },
    stat: { args: ["ptr", "ptr"], returns: "i32" },
    sysconf: { args: ["i32"], returns: "i32" },
  },
  (symbols) => {
    Object.assign(errnoNames, { [ENOTCAPABLE]: "ENOTCAPABLE", [ECAPMODE]: "ECAPMODE" });
    return symbols.__error();
  },
);

/** Passes `data` to a command for this process. Returns -1 on failure. */
export function procctl(command: number, data: Int32Array): number {
  return libc().procctl(P_PID, libc().getpid(), command, data);
}

export function readProcctl(command: number): number {
  const data = new Int32Array(1);
  const status = procctl(command, data);
  if (status === -1 && errno() === ECAPMODE) throw refusal("procctl", ECAPMODE, "failed", NO_CAPSICUM);
  checked("procctl", status);
  return data[0] as number;
}

export function maxGroups(): number {
  return checked("sysconf", libc().sysconf(_SC_NGROUPS_MAX));
}

let egidLeads: boolean | undefined;

// Before 15.0, entry 0 of the list is the effective gid. That goes by libc's version and not the kernel's, as in
// a jail, so the function itself is asked: only the old one has room for one entry more than the limit.
// With no list to read, the call fails either way, and before it checks for privilege.
function doesEgidLead(): boolean {
  if (egidLeads !== undefined) return egidLeads;
  const number = libc().setgroups(maxGroups() + 1, null) === -1 ? errno() : 0;
  if (number === ECAPMODE) throw unsupported(NO_CAPSICUM);
  if (number !== EFAULT && number !== EINVAL) {
    throw unsupported("setgroups gave an answer that neither FreeBSD 14 nor 15 gives. Check for a sandbox.");
  }
  egidLeads = number === EFAULT;
  return egidLeads;
}

export function readIds(): IdSets {
  const [uid, gid] = [getResIds(libc(), "uid"), getResIds(libc(), "gid")];
  const groups = getGroups(libc(), doesEgidLead() ? 1 : 0);
  return { uid: { ...uid, fs: uid.effective }, gid: { ...gid, fs: gid.effective }, groups };
}

/** Sets the supplementary groups, and leaves the effective gid alone. Returns -1 on failure. */
export function setSupplementaryGroups(groups: readonly number[]): number {
  const list = Uint32Array.from(doesEgidLead() ? [getResIds(libc(), "gid").effective, ...groups] : groups);
  return libc().setgroups(list.length, list);
}

/** `id` joins the device and the inode. Undefined on failure. */
export function stat(path: string): { id: string; mode: number; uid: number; gid: number } | undefined {
  const words = new Uint32Array(STAT_WORDS);
  if (libc().stat(cString(path), words) === -1) return undefined;
  // `struct stat` begins with the device, the inode and the link count, of two words each.
  const [mode = 0, uid = 0, gid = 0] = words.subarray(6);
  return { id: words.subarray(0, 4).join(), mode: mode & 0xffff, uid, gid };
}

/** A word that is equal for two paths to one file, or an errno. */
export const identify = (path: string): string | number => stat(path)?.id ?? errno();
