// Replaces the process by the system call itself, which keeps any bytes, and the descriptors that it is told to keep.

import { orUndefined, refusal } from "../../model/errors.js";
import { ffi } from "../libc/ffi.js";
import { toCName } from "../libc/latin1.js";
import { errno } from "../libc/library.js";
import { RLIM_INFINITY } from "./abi/constants.js";
import { trySyscall } from "./abi/syscalls.js";

/** What a program gets besides its arguments and variables. In a limit, Infinity stands for none. */
export type Inheritance = {
  /** These stay open, and all others are closed. Where they aren't known, those stay that Bun hasn't marked. */
  readonly descriptors: readonly number[] | undefined;
  readonly softFiles?: number | undefined;
  readonly hardFiles?: number | undefined;
  readonly softStack?: number | undefined;
};

const F_SETFD = 2;
const FD_CLOEXEC = 1;
const RLIMIT_STACK = 3;
const RLIMIT_NOFILE = 7;
const SIG_SETMASK = 2;
const SIG_DFL = 0n;
const SIG_IGN = 1n;
const SIGPIPE = 13;
const SIGXFSZ = 25;
const SIGSET_BYTES = 8;
/** Bun leaves the flags of the descriptors below this one as they came. */
const FIRST_MARKED_BY_BUN = 4;

function keepOnly(descriptors: readonly number[] | undefined): void {
  const { readdirSync } = process.getBuiltinModule("node:fs");
  const open = orUndefined(() => readdirSync("/proc/self/fd").map(Number)) ?? [];
  for (const fd of open)
    if (descriptors || fd >= FIRST_MARKED_BY_BUN) trySyscall("fcntl", fd, F_SETFD, FD_CLOEXEC);
  for (const fd of descriptors ?? []) trySyscall("fcntl", fd, F_SETFD, 0);
}

/** A limit that is undefined stays. */
function setLimit(resource: number, ...softAndHard: (number | undefined)[]): void {
  const limits = new BigUint64Array(2);
  if (trySyscall("prlimit64", 0, resource, 0, limits) === -1) return;
  for (const [at, limit] of softAndHard.entries())
    if (limit !== undefined) limits[at] = limit === Number.POSITIVE_INFINITY ? RLIM_INFINITY : BigInt(limit);
  trySyscall("prlimit64", 0, resource, limits);
}

/** Bun ignores these two, and a program would inherit that. A `struct sigaction` has the action, flags, a restorer and a mask. */
function setIgnoredSignals(action: bigint): void {
  for (const signal of [SIGPIPE, SIGXFSZ])
    trySyscall("rt_sigaction", signal, BigUint64Array.of(action, 0n, 0n, 0n), 0, SIGSET_BYTES);
}

/** A list of pointers that ends with null, and after it the strings, so that all lives as long as the list does. */
function toCList(texts: readonly string[]): Uint8Array {
  const tableBytes = (texts.length + 1) * BigUint64Array.BYTES_PER_ELEMENT;
  const strings = `${texts.join("\0")}\0`;
  const memory = Buffer.from(new ArrayBuffer(tableBytes + strings.length));
  memory.write(strings, tableBytes, "latin1");
  const table = new BigUint64Array(memory.buffer, 0, texts.length);
  let address = Number(ffi.ptr(memory)) + tableBytes;
  for (const [at, text] of texts.entries()) {
    table[at] = BigInt(address);
    address += text.length + 1;
  }
  return memory;
}

/** All text is in Latin-1. */
export function execve(
  path: string,
  args: readonly string[],
  variables: readonly string[],
  inheritance: Inheritance,
): never {
  const [file, argv, envp] = [toCName(path), toCList(args), toCList(variables)];
  keepOnly(inheritance.descriptors);
  setLimit(RLIMIT_NOFILE, inheritance.softFiles, inheritance.hardFiles);
  setLimit(RLIMIT_STACK, inheritance.softStack);
  const noSignals = new BigUint64Array(1);
  trySyscall("rt_sigprocmask", SIG_SETMASK, noSignals, 0, SIGSET_BYTES);
  setIgnoredSignals(SIG_DFL);
  trySyscall("execve", file, argv, envp);
  const number = errno();
  setIgnoredSignals(SIG_IGN);
  throw refusal("execve", number);
}
