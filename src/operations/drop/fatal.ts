// Ends the process if a failed drop has left it privileged. The error alone may not: frameworks catch it, and go on serving.

import type { Credentials } from "../../accounts/credentials.js";
import { type CredentialError, orUndefined } from "../../model/errors.js";
import { slot } from "../../model/slot.js";
import { IS_BUN, system } from "../../system/index.js";
import { isPrivileged } from "../inspect.js";

type Failure = { readonly error: unknown; readonly isHalfDone: boolean };

const pending = slot<{ failure?: Failure | undefined }>("failed drop", () => ({}));

// Taken now, before a suite fakes its timers.
const { setImmediate } = globalThis;

/** How often a `catch` may hand on between promises and `process.nextTick` before it tries again. */
const HOPS = 100;

const REASON =
  "bun-privileges: Exiting, because that drop failed and the process is still privileged. " +
  "To decide that yourself, call dropPrivileges or dropCapabilities with exitOnFailure: false.";

// Unlike process.exit, this ends every thread from a Worker too.
function exitNow(): void {
  try {
    system().exit(1);
  } catch {
    // There is no libc to call, on another system or without the JIT.
  }
  process.exit(1);
}

function exitIfPrivileged(): void {
  const { failure } = pending();
  pending().failure = undefined;
  if (!failure || !(failure.isHalfDone || isPrivileged())) return;
  try {
    console.error(failure.error);
    console.error(REASON);
    // The application's exit listeners run, but don't get the last word on the status.
    if (!IS_BUN || Bun.isMainThread) process.once("exit", exitNow).exit(1);
  } finally {
    exitNow();
  }
}

// An immediate alone comes too late: Bun first answers the other requests that are ready. A tick that
// a microtask queues runs once the microtasks have run out, and so after any `catch` that tries again.
async function checkBeforeLoopTurns(): Promise<void> {
  for (let hop = 0; hop < HOPS; hop++) await new Promise((resolve) => process.nextTick(resolve));
  exitIfPrivileged();
}

// Otherwise Bun would print the error too.
function exitIfUncaught(error: unknown): void {
  if (error === pending().failure?.error) exitIfPrivileged();
}

function watch(failure: Failure): void {
  pending().failure = failure;
  checkBeforeLoopTurns();
  // For a `process.nextTick` that has been faked.
  setImmediate(exitIfPrivileged);
  process.off("uncaughtExceptionMonitor", exitIfUncaught).once("uncaughtExceptionMonitor", exitIfUncaught);
  // A Worker can end before any of those.
  if (IS_BUN && !Bun.isMainThread) process.off("exit", exitIfPrivileged).once("exit", exitIfPrivileged);
}

/** Runs `drop`. If it throws, the process ends with status 1, unless it is rid of its privilege when the event loop next turns. */
export function fatally(
  drop: () => Credentials,
  options?: { readonly exitOnFailure?: boolean | undefined },
): Credentials {
  const isFatal = orUndefined(() => options?.exitOnFailure) !== false;
  const wasPrivileged = isFatal && isPrivileged();
  try {
    const credentials = drop();
    // dropUidPerm takes uid 0 too.
    if (credentials.uid.effective !== 0) pending().failure = undefined;
    return credentials;
  } catch (error) {
    // isPrivileged() sees only the calling thread, which may be the only one that has changed.
    const isHalfDone = wasPrivileged && (error as CredentialError | undefined)?.rolledBack === false;
    if (isFatal) watch({ error, isHalfDone: isHalfDone || pending().failure?.isHalfDone === true });
    throw error;
  }
}
