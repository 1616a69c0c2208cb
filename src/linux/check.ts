import { CredentialError } from "../model/errors.js";
import { type State, UNKNOWN_ID } from "../model/state.js";
import { NO_ID } from "./constants.js";
import { trySyscall } from "./libc.js";
import { isInKernel, type Thread } from "./status.js";
import { FOREIGN_ADVICE, PATIENCE_MS, SLOW_THREAD_MS, type Tasks } from "./tasks.js";

const SANDBOX_ADVICE = "Check for a seccomp filter, a sandbox, or native code that changes credentials.";

export function mismatch(thread: string, problem: string, advice = SANDBOX_ADVICE): CredentialError {
  return new CredentialError("ERR_VERIFICATION_FAILED", `${thread} has ${problem}. ${advice}`);
}

/** Throws unless there is an instant at which `problem` finds nothing on any thread. */
export function checkThreads(tasks: Tasks, problem: (thread: Thread) => string | undefined): void {
  let since: number | undefined;
  for (;;) {
    const strays = tasks.snapshot().filter(problem);
    const stray = strays.at(-1);
    if (!stray) return;
    const caller = strays.find(({ tid }) => tid === tasks.caller);
    if (caller) throw mismatch("the calling thread", `${problem(caller)}`);
    since ??= performance.now();
    if (performance.now() - since > (strays.every(isInKernel) ? SLOW_THREAD_MS : PATIENCE_MS)) {
      throw mismatch(tasks.describe(stray.tid), `${problem(stray)}`, `${SANDBOX_ADVICE} ${FOREIGN_ADVICE}`);
    }
    // libc passes over a thread that is ending, so give it time to go.
    Bun.sleepSync(1);
  }
}

/** A witness besides /proc: the kernel must refuse each old uid back. It is tried as the saved uid, on one thread. */
export function proveUidsGone({ uid }: State, { uid: now }: State): void {
  for (const old of new Set([uid.real, uid.effective, uid.saved])) {
    if (old === now.real || old === UNKNOWN_ID || trySyscall("setresuid", NO_ID, NO_ID, old) === -1) continue;
    throw mismatch("the calling thread", `a way back to uid ${old}`);
  }
}
