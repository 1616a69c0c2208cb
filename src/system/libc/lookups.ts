// Looks accounts up through libc, so that NSS sources count.

import type { Pointer } from "bun:ffi";
import type { GroupAccount, UserAccount } from "../../model/accounts.js";
import { CredentialError, errnoName, quote } from "../../model/errors.js";
import type { Accounts } from "../system.js";
import { ffi } from "./ffi.js";
import { clearErrno, cString, ENOENT, ERANGE, ESRCH, errno, type Libc, readString } from "./library.js";

/** Byte offsets in `struct passwd`. The name and IDs, and all of `struct group`, are the same everywhere. */
type PasswdLayout = { readonly home: number; readonly shell: number };

const PASSWD = { name: 0, uid: 16, gid: 20 };
const GROUP = { name: 0, gid: 16, members: 24 };
const POINTER_BYTES = 8;
const STRUCT_BYTES = 128;
const MAX_ENTRY_BYTES = 64 * 1024 * 1024;
/** 64 KiB and the NUL. A longer name is no one's, and never reaches libc: at 4 MiB, systemd's NSS module aborts. */
const MAX_NAME_BYTES = 64 * 1024 + 1;

function lookupFailed(syscall: string, key: string | number, number: number): CredentialError {
  const advice =
    number === ERANGE
      ? "An entry is larger than the limit of 64 MiB. Use numeric IDs."
      : "Check that /etc/passwd, /etc/group and the sources in /etc/nsswitch.conf can be read.";
  const message = `Cannot look up ${quote(key)}: ${syscall} failed with ${errnoName(number)}. ${advice}`;
  return new CredentialError("ERR_LOOKUP_FAILED", message, { syscall, errno: number });
}

function text(address: Pointer, offset: number): string {
  return readString(ffi.read.ptr(address, offset)) ?? "";
}

// The entry points into this buffer. Held here, it can't be collected while the entry is read.
let strings: Uint8Array | undefined;

function lookup<T>(
  libc: Libc,
  table: "pw" | "gr",
  key: string | number,
  decode: (entry: Pointer) => T,
): T | undefined {
  const byName = `get${table}nam_r` as const;
  const byId = table === "pw" ? "getpwuid_r" : "getgrgid_r";
  const name = typeof key === "string" && cString(key);
  if (name && name.length > MAX_NAME_BYTES) return undefined;
  try {
    for (let size = 4096; ; size *= 4) {
      // The struct comes first, then the strings.
      strings = new Uint8Array(new ArrayBuffer(STRUCT_BYTES + size));
      const found = new BigUint64Array(1);
      const rest = [strings, strings.subarray(STRUCT_BYTES), size, found] as const;
      const call = (): number => {
        // Where a source is unavailable, glibc returns whatever errno held before.
        clearErrno();
        return name ? libc[byName](name, ...rest) : libc[byId](key as number, ...rest);
      };
      let status = call();
      // The engine can set errno too, just before the call. A real failure repeats.
      if (status !== 0 && status !== ERANGE) status = call();
      if (status === 0 && found[0]) return Object.freeze(decode(ffi.ptr(strings)));
      // With no account files at all, libc says ENOENT.
      if (status === 0 || status === ENOENT || status === ESRCH) return undefined;
      if (status !== ERANGE || size >= MAX_ENTRY_BYTES) {
        throw lookupFailed(typeof key === "string" ? byName : byId, key, status);
      }
    }
  } finally {
    strings = undefined;
  }
}

// A name that isn't UTF-8 doesn't survive decoding, so libc gets its own bytes back.
const rawNames = new WeakMap<UserAccount, Uint8Array>();

function findUser(libc: Libc, layout: PasswdLayout, key: string | number): UserAccount | undefined {
  return lookup(libc, "pw", key, (entry) => {
    const account = {
      name: text(entry, PASSWD.name),
      uid: ffi.read.u32(entry, PASSWD.uid),
      gid: ffi.read.u32(entry, PASSWD.gid),
      home: text(entry, layout.home),
      shell: text(entry, layout.shell),
    };
    const name = ffi.read.ptr(entry, PASSWD.name) as Pointer;
    if (account.name.includes("\ufffd"))
      rawNames.set(account, Uint8Array.of(...new Uint8Array(ffi.toArrayBuffer(name)), 0));
    return account;
  });
}

function findGroup(libc: Libc, key: string | number): GroupAccount | undefined {
  return lookup(libc, "gr", key, (entry) => {
    const list = ffi.read.ptr(entry, GROUP.members) as Pointer;
    const members: string[] = [];
    for (let offset = 0; list && ffi.read.ptr(list, offset); offset += POINTER_BYTES)
      members.push(text(list, offset));
    return {
      name: text(entry, GROUP.name),
      gid: ffi.read.u32(entry, GROUP.gid),
      members: Object.freeze(members),
    };
  });
}

function findMemberships(libc: Libc, account: UserAccount): number[] {
  const { name, gid } = account;
  const cName = rawNames.get(account) ?? cString(name);
  if (cName.length > MAX_NAME_BYTES) return [gid];
  for (let size = 64; ; ) {
    const list = new Uint32Array(size);
    const count = Int32Array.of(size);
    const status = libc.getgrouplist(cName, gid, list, count);
    const needed = count[0] as number;
    if (status !== -1) return [...list.subarray(0, needed)];
    if (needed <= size) throw lookupFailed("getgrouplist", name, errno());
    if (needed * list.BYTES_PER_ELEMENT > MAX_ENTRY_BYTES) throw lookupFailed("getgrouplist", name, ERANGE);
    size = needed;
  }
}

export function libcAccounts(libc: () => Libc, layout: PasswdLayout, maxGroups: () => number): Accounts {
  return {
    findUser: (key) => findUser(libc(), layout, key),
    findGroup: (key) => findGroup(libc(), key),
    findMemberships: (account) => findMemberships(libc(), account),
    maxGroups,
  };
}
