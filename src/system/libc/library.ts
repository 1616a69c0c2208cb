// Opens a system's libc through bun:ffi, and reads its errno.

import type { FFIFunction, Library, Pointer } from "bun:ffi";
import { refusal, unsupported } from "../../model/errors.js";
import { ffi } from "./ffi.js";

// The same on every system.
export const EPERM = 1;
export const ENOENT = 2;
export const ESRCH = 3;
export const EINVAL = 22;
export const ERANGE = 34;

const COMMON = {
  getresuid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getresgid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getgroups: { args: ["i32", "ptr"], returns: "i32" },
  setresuid: { args: ["u32", "u32", "u32"], returns: "i32" },
  setresgid: { args: ["u32", "u32", "u32"], returns: "i32" },
  setgroups: { args: ["usize", "ptr"], returns: "i32" },
  getpwnam_r: { args: ["ptr", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrnam_r: { args: ["ptr", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getpwuid_r: { args: ["u32", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrgid_r: { args: ["u32", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrouplist: { args: ["ptr", "u32", "ptr", "ptr"], returns: "i32" },
  getenv: { args: ["ptr"], returns: "ptr" },
} as const;

export type Libc<Extra extends Record<string, FFIFunction> = Record<never, never>> = Library<
  typeof COMMON & Extra
>["symbols"];

let errnoCell: Int32Array;

/** Returns a function that opens `file` on first use. `locateErrno` is given its symbols. */
export function defineLibc<const Extra extends Record<string, FFIFunction>>(
  file: string,
  extra: Extra,
  locateErrno: (symbols: Libc<Extra>) => unknown,
  jitHint = "",
): () => Libc<Extra> {
  let symbols: Libc<Extra> | undefined;
  const open = (): Libc<Extra> => {
    try {
      symbols = ffi.dlopen(file, { ...COMMON, ...extra }).symbols;
    } catch (cause) {
      const advice = `${cause}`.includes("JIT")
        ? `It needs the JIT, which is off. Allow the JIT${jitHint}, or start as the user.`
        : "Use a dynamically linked Bun with FFI enabled.";
      throw unsupported(`Cannot open libc through bun:ffi. ${advice}`, cause);
    }
    errnoCell = new Int32Array(
      ffi.toArrayBuffer(locateErrno(symbols) as Pointer, 0, Int32Array.BYTES_PER_ELEMENT),
    );
    return symbols;
  };
  return () => symbols ?? open();
}

/** Read it straight after the call that failed. */
export function errno(): number {
  return errnoCell[0] as number;
}

export function clearErrno(): void {
  errnoCell[0] = 0;
}

export function checked(name: string, result: number): number {
  if (result === -1) throw refusal(name, errno());
  return result;
}

export function cString(text: string): Uint8Array {
  return Buffer.from(`${text}\0`);
}

export function readString(address: unknown): string | undefined {
  return address ? String(new ffi.CString(address as Pointer)) : undefined;
}
