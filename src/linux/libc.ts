import { dlopen, type Library, type Pointer, toArrayBuffer } from "bun:ffi";
import { CredentialError } from "../model/errors.js";
import { numberOf, type Syscall } from "./constants.js";

const SYMBOLS = {
  __errno_location: { args: [], returns: "ptr" },
  syscall: { args: ["ptr", "ptr", "ptr", "ptr", "ptr", "ptr"], returns: "i32" },
  openat: { args: ["u32", "ptr", "i32"], returns: "i32" },
  read: { args: ["i32", "ptr", "usize"], returns: "i32" },
  close: { args: ["i32"], returns: "i32" },
  getresuid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getresgid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getgroups: { args: ["i32", "ptr"], returns: "i32" },
  setfsuid: { args: ["u32"], returns: "u32" },
  setfsgid: { args: ["u32"], returns: "u32" },
  setresuid: { args: ["u32", "u32", "u32"], returns: "i32" },
  setresgid: { args: ["u32", "u32", "u32"], returns: "i32" },
  setgroups: { args: ["usize", "ptr"], returns: "i32" },
  getpwnam_r: { args: ["ptr", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrnam_r: { args: ["ptr", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getpwuid_r: { args: ["u32", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrgid_r: { args: ["u32", "ptr", "ptr", "usize", "ptr"], returns: "i32" },
  getgrouplist: { args: ["ptr", "u32", "ptr", "ptr"], returns: "i32" },
  getenv: { args: ["ptr"], returns: "ptr" },
  strdup: { args: ["ptr"], returns: "ptr" },
  calloc: { args: ["usize", "usize"], returns: "ptr" },
  pthread_mutex_lock: { args: ["ptr"], returns: "i32" },
  pthread_mutex_unlock: { args: ["ptr"], returns: "i32" },
} as const;

type Libc = Library<typeof SYMBOLS>["symbols"];

/** An unsigned number, or memory that the kernel reads or fills. */
export type Argument = number | NodeJS.TypedArray;

let symbols: Libc | undefined;
let errnoCell: Int32Array;

export function isSupported(): boolean {
  return process.platform === "linux" && (process.arch === "x64" || process.arch === "arm64");
}

function open(): Libc {
  if (!isSupported()) {
    const system = `${process.platform} on ${process.arch}`;
    throw new CredentialError(
      "ERR_UNSUPPORTED",
      `bun-privileges needs Linux on x64 or arm64, not ${system}.`,
    );
  }
  try {
    // The name resolves on musl too.
    symbols = dlopen("libc.so.6", SYMBOLS).symbols;
  } catch (cause) {
    const advice = `${cause}`.includes("JIT")
      ? "It needs the JIT, which is off. Allow the JIT (systemd: MemoryDenyWriteExecute=no), or start as the user."
      : "Use a dynamically linked Bun with FFI enabled.";
    throw new CredentialError("ERR_UNSUPPORTED", `Cannot open libc through bun:ffi. ${advice}`, { cause });
  }
  errnoCell = new Int32Array(toArrayBuffer(symbols.__errno_location() as Pointer, 0, 4));
  return symbols;
}

/** libc, opened on first use. */
export function libc(): Libc {
  return symbols ?? open();
}

/** Read it straight after the call that failed. */
export function errno(): number {
  return errnoCell[0] as number;
}

export function clearErrno(): void {
  errnoCell[0] = 0;
}

export function errnoName(number: number): `E${string}` {
  // Loaded here, since it would slow every start.
  const util: typeof import("node:util") = require("node:util");
  return (number > 0 ? util.getSystemErrorName(-number) : "EUNKNOWN") as `E${string}`;
}

export function refusal(syscall: string, number: number, verb = "failed", advice = ""): CredentialError {
  const code = errnoName(number);
  const message = `${syscall} ${verb} with ${code}. ${advice}`.trimEnd();
  return new CredentialError(code, message, { syscall, errno: number });
}

export function checked(name: string, result: number): number {
  if (result === -1) throw refusal(name, errno());
  return result;
}

/** A system call on the calling thread alone. Returns -1 on failure. */
export function trySyscall(
  name: Syscall,
  a: Argument = 0,
  b: Argument = 0,
  c: Argument = 0,
  d: Argument = 0,
): number {
  return (libc().syscall as (...args: Argument[]) => number)(numberOf(name), a, b, c, d, 0);
}

export function syscall(name: Syscall, a?: Argument, b?: Argument, c?: Argument, d?: Argument): number {
  return checked(name, trySyscall(name, a, b, c, d));
}

export function cString(text: string): Uint8Array {
  return Buffer.from(`${text}\0`);
}
