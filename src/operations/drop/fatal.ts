// Ends the process if a failed drop has left it privileged. The error alone may not: frameworks catch it, and go on serving.

import type { Credentials } from "../../accounts/credentials.js";
import { type CredentialError, orUndefined, succeeds } from "../../model/errors.js";
import { IS_BUN, system } from "../../system/index.js";
import { isPrivileged } from "../inspect.js";
import type { FailureOptions } from "./options.js";

const STDERR = 2;
const FAILURE = 1;

const REASON =
  "bun-privileges: Exiting, because that drop failed and the process is still privileged. " +
  "To decide that yourself, pass exitOnFailure: false.";

/** `process.exit` ends by calling this method, after the exit listeners. */
type Exiting = { reallyExit(status: number): never };

// Saved now, since packages such as signal-exit wrap it later.
const { reallyExit } = process as unknown as Exiting;

/** A stub or a wrapper that got there first may choose another status. A bound one differs only in its name. */
const isRuntimesOwn = (): boolean =>
  reallyExit.name === "reallyExit" &&
  /^function reallyExit\(\) {\s+\[native code]\s+}$/.test(Function.prototype.toString.call(reallyExit));

const isMainThread = (): boolean =>
  IS_BUN ? Bun.isMainThread : process.getBuiltinModule("node:worker_threads").isMainThread;

// The console of a node:worker_threads Worker writes by way of the main thread, which would be too late.
function print(error: unknown): void {
  // Inspecting the error itself would show its class by a bundler's name for it, or open source files inside a chroot.
  const fields = process.getBuiltinModule("node:util").inspect({ ...(error as Error) });
  const text = `${(error as Error | undefined)?.stack || error} ${fields}\n${REASON}\n`;
  process.getBuiltinModule("node:fs").writeSync(STDERR, text);
}

function exitNow(): never {
  // Bun's own exit flushes its writers, resets the terminal and obeys --no-orphans. In a Worker it ends only that Worker.
  succeeds(() => isMainThread() && isRuntimesOwn() && reallyExit.call(process, FAILURE));
  // There is no libc to call under Node, on another system, or without the JIT. There only a signal lets a Worker end the process.
  succeeds(() => system().exit(FAILURE));
  if (!isMainThread()) process.kill(process.pid, "SIGKILL");
  return reallyExit.call(process, FAILURE);
}

function exitAfter(error: unknown): never {
  succeeds(() => print(error));
  if (isMainThread()) {
    // The exit listeners run, but not even one that calls process.exit(0) gets the last word on the status.
    succeeds(() => Object.assign(process, { reallyExit: exitNow }).exit(FAILURE));
  }
  return exitNow();
}

/** Runs `drop`. If that throws and leaves the process privileged, the process ends here, with status 1. */
export function fatally(drop: () => Credentials, options: FailureOptions): Credentials {
  if (orUndefined(() => options.exitOnFailure) === false) return drop();
  const wasPrivileged = isPrivileged();
  try {
    return drop();
  } catch (error) {
    // isPrivileged() sees only the calling thread, which may be the only one that has changed.
    const isHalfDone = wasPrivileged && (error as CredentialError | undefined)?.rolledBack === false;
    if (isHalfDone || isPrivileged()) exitAfter(error);
    throw error;
  }
}
