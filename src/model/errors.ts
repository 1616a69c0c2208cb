// The one error class, and the forms of message that every part shares.
import type { Snapshot } from "./state.js";

/** The errno name where the kernel refused (`EPERM`, `EINVAL`, ...), else one of the library's own codes. */
export type ErrorCode =
  | "ERR_INVALID_ARGUMENT"
  | "ERR_UNKNOWN_USER"
  | "ERR_UNKNOWN_GROUP"
  | "ERR_LOOKUP_FAILED"
  | "ERR_VERIFICATION_FAILED"
  | "ERR_SCOPE_CONFLICT"
  | "ERR_UNSUPPORTED"
  | `E${string}`;

type Details = Partial<Pick<CredentialError, "syscall" | "errno" | "credentials" | "rolledBack" | "cause">>;

/** What this library throws. The message says what was tried, the cause and the cure. */
export class CredentialError extends Error {
  override readonly name = "CredentialError";
  /** What went wrong, for programs to match on. */
  readonly code: ErrorCode;
  /** The system or libc call that failed. */
  declare readonly syscall?: string;
  /** That call's error number, positive as in C. */
  declare readonly errno?: number;
  /** The calling thread's identity after a failed transition. */
  declare readonly credentials?: Snapshot;
  /** If a scope couldn't be restored, what its body threw. */
  declare readonly cause?: unknown;
  /** Whether a failed transition left every thread as it found it. */
  declare readonly rolledBack?: boolean;

  constructor(code: ErrorCode, message: string, details: Details = {}) {
    super(message);
    this.code = code;
    Object.assign(this, details);
  }
}

/** Shows a value from outside, so that it can neither forge a log line nor drive a terminal. */
export function quote(value: unknown): string {
  if (typeof value === "function") return "a function";
  if (typeof value === "object" && value !== null) return Array.isArray(value) ? "an array" : "an object";
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value !== "string") return String(value);
  return JSON.stringify(value.length > 200 ? `${value.slice(0, 200)}...` : value).replace(
    /[\x7f-\x9f\u200b-\u200f\u2028-\u202e\u2066-\u2069\ufeff]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function invalid(what: string, value: unknown, cure: string): CredentialError {
  return new CredentialError("ERR_INVALID_ARGUMENT", `Invalid ${what}: ${quote(value)}. ${cure}`);
}

export function checkPath(what: string, value: unknown, cure: string): void {
  if (typeof value !== "string" || value === "" || value.includes("\0")) throw invalid(what, value, cure);
}

export function checkSwitch(name: string, value: unknown): void {
  if (value !== undefined && typeof value !== "boolean") throw invalid(name, value, "Pass true or false.");
}

/** Refuses a key that isn't `known`: a misspelt option must not pass for an absent one. */
export function checkKeys(what: string, value: unknown, known: readonly string[]): void {
  if (Object.prototype.toString.call(value) !== "[object Object]") {
    throw invalid(`${what}s`, value, `Pass an object with any of: ${known.join(", ")}.`);
  }
  for (const key in value as object) {
    if (!known.includes(key)) throw invalid(what, key, `The known ones are: ${known.join(", ")}.`);
  }
}

/** The names that have been looked up. A system adds those that Bun lacks. */
export const errnoNames: Record<number, `E${string}`> = {};

function findErrnoName(number: number): string | undefined {
  // Loaded here, since they would slow every start. The first has no name for some numbers, such as ESTALE.
  const [name] = process.getBuiltinModule("node:util").getSystemErrorMap().get(-number) ?? [];
  if (name) return name;
  const constants = Object.entries(process.getBuiltinModule("node:constants"));
  return constants.find(([key, value]) => value === number && /^E[A-Z]+$/.test(key))?.[0];
}

export function errnoName(number: number): `E${string}` {
  errnoNames[number] ??= (findErrnoName(number) ?? "EUNKNOWN") as `E${string}`;
  return errnoNames[number];
}

export function refusal(syscall: string, number: number, verb = "failed", advice = ""): CredentialError {
  const code = errnoName(number);
  const message = `${syscall} ${verb} with ${code}. ${advice}`.trimEnd();
  return new CredentialError(code, message, { syscall, errno: number });
}

export const SANDBOX_ADVICE =
  "Check for a seccomp filter, a sandbox, or native code that changes credentials.";

export function mismatch(thread: string, problem: string, advice = SANDBOX_ADVICE): CredentialError {
  return new CredentialError("ERR_VERIFICATION_FAILED", `${thread} has ${problem}. ${advice}`);
}

export function unsupported(message: string, cause?: unknown): CredentialError {
  return new CredentialError("ERR_UNSUPPORTED", message, cause === undefined ? {} : { cause });
}

/** What `body` returns, or undefined if it throws. */
export function orUndefined<T>(body: () => T): T | undefined {
  try {
    return body();
  } catch {
    return undefined;
  }
}

export function succeeds(body: () => unknown): boolean {
  try {
    body();
    return true;
  } catch {
    return false;
  }
}
