// Reads and checks the arguments of spawnAs. Bun reads its options inside the user's scope, with root's real uid.
// So each is read once here, and only primitives and a real AbortSignal go on, which run none of the caller's code.

import { CredentialError, checkKeys, checkPath, invalid, quote, succeeds } from "../../model/errors.js";
import { system } from "../../system/index.js";
import type { Variables } from "../environment.js";

/** One of Bun's keywords, or an open descriptor. */
export type Stdio = "pipe" | "inherit" | "ignore" | null | number;

/** AbortSignal, named so that the built types also hold in a project that doesn't declare it. */
type Signal = typeof globalThis extends { AbortSignal: { prototype: infer Instance } } ? Instance : never;

/** The options of `spawnAs`. An unknown one is an error. */
export type JobOptions<In extends Stdio = Stdio, Out extends Stdio = Stdio, Err extends Stdio = Stdio> = {
  /** The folder that the job starts in, which it enters as the user. Default: `/`. */
  readonly cwd?: string | undefined;
  /** Variables besides PATH, HOME, USER and LOGNAME, or in their place. An undefined one is passed over. */
  readonly env?: Variables | undefined;
  /** Default: `"ignore"`. */
  readonly stdin?: In | undefined;
  /** Default: `"pipe"`. */
  readonly stdout?: Out | undefined;
  /** Default: `"ignore"`. */
  readonly stderr?: Err | undefined;
  /** Stops the job after this many milliseconds. */
  readonly timeout?: number | undefined;
  /** What `timeout` and `signal` stop the job with. Default: SIGTERM. */
  readonly killSignal?: string | number | undefined;
  /** Stops the job when it is aborted. */
  readonly signal?: Signal | undefined;
};

export type Job = {
  readonly command: readonly string[];
  /** An absolute path. */
  readonly cwd: string;
  readonly env: ReadonlyMap<string, string>;
  /** The options that go to `Bun.spawn` as they are. */
  readonly forBun: {
    readonly stdio: [Stdio, Stdio, Stdio];
    readonly timeout: number | undefined;
    readonly killSignal: number | undefined;
    readonly signal: Signal | undefined;
  };
};

const OPTIONS = ["cwd", "env", "stdin", "stdout", "stderr", "timeout", "killSignal", "signal"];
const KEYWORDS: readonly unknown[] = ["pipe", "inherit", "ignore", null];
/** A shell can set no other. */
const VARIABLE_NAME = /^[A-Za-z_]\w*$/;
/** It limits a descriptor, and a timeout too: Bun 1.4.0 stops the job at once for a longer one. */
const INT_MAX = 2 ** 31 - 1;
/** Bun sends no real-time signal. */
const LAST_SIGNAL = 31;

const TEXT = "Pass a string with no NUL and no lone surrogate.";

const isText = (value: unknown): value is string =>
  typeof value === "string" && !value.includes("\0") && value.isWellFormed();

const isBetween = (value: unknown, least: number, most: number): value is number =>
  Number.isInteger(value) && (value as number) >= least && (value as number) <= most;

function readCommand(command: unknown): string[] {
  if (!Array.isArray(command)) throw invalid("command", command, 'Pass an array, such as ["ls", "-l"].');
  const words: unknown[] = Array.from(command);
  for (const word of words) if (!isText(word)) throw invalid("word of the command", word, TEXT);
  const [program] = words as string[];
  // Some shells' `exec` would take it for an option.
  if (!program || program.startsWith("-"))
    throw invalid("program", program, 'Begin the command with a name or a path that has no "-" in front.');
  return words as string[];
}

function readFolder(cwd: string): string {
  checkPath("cwd", cwd, "Pass the path of a folder.");
  if (!isText(cwd)) throw invalid("cwd", cwd, TEXT);
  return cwd.startsWith("/") ? cwd : `${process.cwd()}/${cwd}`;
}

// These errors show no value, since one may be a secret.
function readVariables(env: unknown): Map<string, string> {
  const refuse = (problem: string): CredentialError =>
    new CredentialError("ERR_INVALID_ARGUMENT", `Invalid env. ${problem}`);
  if (Object.prototype.toString.call(env) !== "[object Object]")
    throw refuse('Pass an object, such as { LANG: "C" }.');
  const variables = new Map<string, string>();
  for (const [name, value] of Object.entries(env as object)) {
    if (value === undefined) continue;
    if (!VARIABLE_NAME.test(name)) {
      const shown = quote(name.replace(/=.*/s, "="));
      throw refuse(
        `A shell can't set ${shown}. A name has only letters, digits and "_", and no digit first.`,
      );
    }
    if (!isText(value)) throw refuse(`The value of ${quote(name)} isn't text. ${TEXT}`);
    variables.set(name, value);
  }
  return variables;
}

function readStdio(name: string, value: unknown): Stdio {
  if (KEYWORDS.includes(value)) return value as Stdio;
  // The scope opens a descriptor of its own, which could take a closed one's number.
  if (isBetween(value, 0, INT_MAX) && system().jobs().isOpen(value)) return value;
  const cure =
    'Pass "pipe", "inherit", "ignore" or an open descriptor. For a file, call openSync in withFilesystemUser.';
  throw invalid(name, value, cure);
}

function readTimeout(timeout: unknown): number | undefined {
  if (timeout === undefined || timeout === Number.POSITIVE_INFINITY) return undefined;
  if (isBetween(timeout, 0, INT_MAX)) return timeout;
  throw invalid("timeout", timeout, `Pass a whole number of milliseconds, up to ${INT_MAX}.`);
}

function readKillSignal(signal: unknown): number | undefined {
  if (signal === undefined) return undefined;
  const { signals } = process.getBuiltinModule("node:os").constants;
  const number: unknown = typeof signal === "string" ? Reflect.get(signals, signal) : signal;
  if (isBetween(number, 1, LAST_SIGNAL)) return number;
  throw invalid("killSignal", signal, `Pass a name such as "SIGKILL", or a number up to ${LAST_SIGNAL}.`);
}

function readAbortSignal(signal: unknown): AbortSignal | undefined {
  // This getter throws for anything else, even a Proxy of one.
  if (signal === undefined || succeeds(() => Reflect.get(AbortSignal.prototype, "aborted", signal)))
    return signal as AbortSignal | undefined;
  throw invalid("signal", signal, "Pass an AbortSignal.");
}

export function readJob(command: readonly string[], options: JobOptions): Job {
  checkKeys("option", options, OPTIONS);
  const { cwd = "/", env = {}, stdin = "ignore", stdout = "pipe", stderr = "ignore" } = options;
  const { timeout, killSignal, signal } = options;
  return {
    command: readCommand(command),
    cwd: readFolder(cwd),
    env: readVariables(env),
    forBun: {
      stdio: [readStdio("stdin", stdin), readStdio("stdout", stdout), readStdio("stderr", stderr)],
      timeout: readTimeout(timeout),
      killSignal: readKillSignal(killSignal),
      signal: readAbortSignal(signal),
    },
  };
}
