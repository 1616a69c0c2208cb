// Checks every thread against what it should be.

import { mismatch, SANDBOX_ADVICE } from "../../../model/errors.js";
import { type Jail, outsideJail } from "../../libc/jail.js";
import { ENOENT, ESRCH } from "../../libc/library.js";
import { sleepMs, stopwatch } from "../abi/clock.js";
import { identify } from "../abi/stat.js";
import { isInKernel, type Thread } from "../read/status.js";
import { FOREIGN_ADVICE, SLOW_THREAD_MS, type Task, type Tasks, TIMEOUT_MS } from "../read/thread-list.js";

/** Throws unless there is an instant at which `findProblem` finds nothing on any thread. */
export function checkThreads(
  tasks: Tasks,
  findProblem: (thread: Thread, task: Task) => string | undefined,
): void {
  const waited = stopwatch();
  for (let waitedMs = 0; ; waitedMs = waited()) {
    const strays = tasks
      .snapshot((thread, task) => ({ thread, problem: findProblem(thread, task) }))
      .filter(({ problem }) => problem);
    const oldest = strays.at(-1);
    if (!oldest) return;
    const caller = strays.find(({ thread }) => thread.tid === tasks.caller);
    if (caller) throw mismatch("the calling thread", `${caller.problem}`);
    if (waitedMs > (strays.every(({ thread }) => isInKernel(thread)) ? SLOW_THREAD_MS : TIMEOUT_MS)) {
      throw mismatch(
        tasks.describe(oldest.thread.tid),
        `${oldest.problem}`,
        `${SANDBOX_ADVICE} ${FOREIGN_ADVICE}`,
      );
    }
    // libc passes over a thread that is ending, so give it time to go.
    sleepMs(1);
  }
}

/** Threads share their root and working directory, unless one has called unshare. */
export function checkJailed(tasks: Tasks, jail: Jail): void {
  checkThreads(tasks, ({ tid }) => {
    for (const link of ["root", "cwd"]) {
      const found = identify(tasks.fd, `${tid}/${link}`);
      if (found === jail.identity) continue;
      // It has ended, but may have left a successor outside, so the threads are listed again.
      if (found === ENOENT || found === ESRCH) return `an unknown ${link}`;
      throw outsideJail(`${link} of ${tasks.describe(tid)}`);
    }
    return undefined;
  });
}
