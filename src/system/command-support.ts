// What only the command needs of a system. A server loads none of it.

import { orUndefined, succeeds } from "../model/errors.js";
import { freebsd } from "./freebsd/index.js";
import { PROC_NO_NEW_PRIVS_CTL, PROC_NO_NEW_PRIVS_ENABLE, procctl } from "./freebsd/libc.js";
import { findSystem, system } from "./index.js";
import { toUtf8 } from "./libc/latin1.js";
import { PR_GET_NO_NEW_PRIVS, PR_SET_NO_NEW_PRIVS } from "./linux/abi/constants.js";
import { libc, trySyscall } from "./linux/abi/syscalls.js";
import { execve, type Inheritance } from "./linux/exec.js";
import { linux } from "./linux/index.js";
import * as pipes from "./linux/pipes.js";
import { findVisible, readMountTable } from "./linux/read/mounts.js";
import { readProcFile } from "./linux/read/proc.js";

export { toLatin1, toUtf8 } from "./libc/latin1.js";
export type { Inheritance };

const isLinux = (): boolean => findSystem() === linux;

/** Whether any of the uids is root's, or may be. An unmapped uid reads as nobody's, and may be the host's root. */
export const mayBeRoot = (): boolean => system().rules.mayBeRoot(system().readState());

/** One of the process's own files in /proc, in Latin-1, which keeps any bytes. Undefined where it can't be read. */
export function readOwn(name: "cmdline" | "environ" | "maps" | "status"): string | undefined {
  return isLinux() ? orUndefined(() => readProcFile(`/proc/self/${name}`)) : undefined;
}

/** Each mount point that a path can reach, and whether it is read-only. */
export function readMountPoints(): Map<string, boolean> {
  const rows = orUndefined(() => findVisible(readMountTable())) ?? [];
  return new Map(rows.map(({ point, isReadOnly }) => [toUtf8(point), isReadOnly]));
}

/** Lets any user reopen /dev/stdout and its kin, where they are pipes, in the direction in which they are open. */
export function sharePipesOneWay(): void {
  if (isLinux()) pipes.sharePipesOneWay();
}

/** Sets the flag for the program that this thread goes on to run. Returns whether it is set. */
export function setNoNewPrivs(): boolean {
  if (isLinux() && succeeds(libc)) {
    trySyscall("prctl", PR_SET_NO_NEW_PRIVS, 1);
    return trySyscall("prctl", PR_GET_NO_NEW_PRIVS) === 1;
  }
  // Without the JIT it can only have been set already.
  if (findSystem() !== freebsd) return /^NoNewPrivs:\s*1$/m.test(readOwn("status") ?? "");
  succeeds(() => procctl(PROC_NO_NEW_PRIVS_CTL, Int32Array.of(PROC_NO_NEW_PRIVS_ENABLE)));
  return orUndefined(freebsd.readState)?.noNewPrivs === true;
}

/** Becomes the program at `path`, or throws an error whose code is the errno's name. All text is in Latin-1. */
export function replaceProcess(
  path: string,
  args: readonly string[],
  variables: readonly string[],
  inheritance: Inheritance,
): void {
  if (isLinux() && succeeds(libc)) execve(path, args, variables, inheritance);
  // Bun ignores these two signals. One that has a handler gets its default action back at the exec.
  for (const signal of ["SIGPIPE", "SIGXFSZ"])
    if (process.listenerCount(signal) === 0) process.on(signal, () => {});
  // Bun's own call takes only UTF-8, and closes every descriptor from 3 up.
  const pairs = variables
    .filter((entry) => entry.includes("="))
    .map((entry) => toUtf8(entry).split(/=(.*)/s, 2));
  process.execve?.(toUtf8(path), args.map(toUtf8), Object.fromEntries(pairs));
}
