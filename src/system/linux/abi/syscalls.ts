// Linux's libc, glibc or musl, and system calls on the calling thread.

import { checked, defineLibc } from "../../libc/library.js";
import { numberOf, type Syscall } from "./constants.js";

/** An unsigned number, or memory that the kernel reads or fills. */
export type Argument = number | NodeJS.TypedArray;

// The name resolves on musl too.
export const libc = defineLibc(
  "libc.so.6",
  {
    __errno_location: { args: [], returns: "ptr" },
    syscall: { args: ["ptr", "ptr", "ptr", "ptr", "ptr", "ptr"], returns: "i32" },
    openat: { args: ["u32", "ptr", "i32"], returns: "i32" },
    read: { args: ["i32", "ptr", "usize"], returns: "i32" },
    close: { args: ["i32"], returns: "i32" },
    setfsuid: { args: ["u32"], returns: "u32" },
    setfsgid: { args: ["u32"], returns: "u32" },
    strdup: { args: ["ptr"], returns: "ptr" },
    calloc: { args: ["usize", "usize"], returns: "ptr" },
    pthread_mutex_trylock: { args: ["ptr"], returns: "i32" },
    pthread_mutex_unlock: { args: ["ptr"], returns: "i32" },
  },
  (symbols) => symbols.__errno_location(),
  " (systemd: MemoryDenyWriteExecute=no), raise any memory limit (ulimit -v) to 3 GiB",
);

/** A system call on the calling thread alone. Returns -1 on failure. */
export function trySyscall(
  name: Syscall,
  a: Argument = 0,
  b: Argument = 0,
  c: Argument = 0,
  d: Argument = 0,
  e: Argument = 0,
): number {
  return (libc().syscall as (...args: Argument[]) => number)(numberOf(name), a, b, c, d, e);
}

export function syscall(name: Syscall, a?: Argument, b?: Argument, c?: Argument, d?: Argument): number {
  return checked(name, trySyscall(name, a, b, c, d));
}

let ownPid: number | undefined;

export function pid(): number {
  ownPid ??= syscall("getpid");
  return ownPid;
}

// A Worker has a copy of this module to itself.
let tidOfModule: number | undefined;

export function ownTid(): number {
  tidOfModule ??= syscall("gettid");
  return tidOfModule;
}
