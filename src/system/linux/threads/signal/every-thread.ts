// The every-thread call: makes system calls on the other threads, by interrupting each with a signal.
//
// Linux keeps credentials for each thread, and only a thread can change its own. The calling thread is the *driver*:
// 1. It installs the handler in every-thread.c for LIBC_SIGNAL.
// 2. It lists the threads, and runs a *round* (round.ts) for those that haven't answered: it offers the calls with a
//    slot for each thread, signals each, and waits. The handler makes the calls, and writes the result to its slot.
// 3. It repeats step 2, because threads may have started meanwhile, until all in a whole list have answered.
// 4. It puts the old handler back.
//
// It relies on these:
// - libc lets none of its threads block that signal for long. A thread that does is *silent*, and the call throws.
// - A new thread inherits its credentials. So once all in a whole list have made the calls (read/thread-list.ts), no
//   thread without them can appear.
// - The signal carries no command, only the index of a slot. The handler acts only if that slot is its own thread's,
//   in the round on offer, and not yet claimed. So a forged or late signal can do nothing that wasn't due anyway.
// - A handler claims its slot only while the round is on offer. The driver reuses the round's memory only once it has
//   withdrawn the offer, and every thread that claimed a slot has finished or ended.
//
// An answer says only that the calls were made. Whoever asked for them still reads the threads back.

import { CredentialError } from "../../../../model/errors.js";
import { checked } from "../../../libc/library.js";
import { stopwatch } from "../../abi/clock.js";
import {
  FOREIGN_ADVICE,
  SLOW_THREAD_MS,
  type Task,
  type Tasks,
  TIMEOUT_MS,
  unsettledThreads,
} from "../../read/thread-list.js";
import type { RawCall } from "../../rules/calls.js";
import { loadHandler } from "./handler.js";
import { type Reply, runRound } from "./round.js";

/** Threads that started meanwhile wait in the handler until the call ends, or they might start successors for ever. */
const LINGER_NS = 20_000_000;

export type Answer = Reply & { readonly task: Task };

type Listener = {
  /** Whether to leave a thread out. */
  skip(task: Task): boolean;
  onSilent?(task: Task): void;
};

function refuseSilent(tasks: Tasks, unanswered: readonly Task[], listener: Listener): void {
  const silent = unanswered.filter((task) => tasks.isStill(task));
  if (!silent[0]) return;
  for (const task of silent) listener.onSilent?.(task);
  const message =
    `${tasks.describe(silent[0].tid)} did not answer. It blocks the signal that libc reserves, ` +
    `or has been stuck in the kernel for ${SLOW_THREAD_MS / 1000} s. ${FOREIGN_ADVICE}`;
  throw new CredentialError("ERR_VERIFICATION_FAILED", message);
}

function runRounds(tasks: Tasks, calls: readonly RawCall[], listener: Listener): Answer[] {
  const answers = new Map<Task, Answer>();
  const isDue = (task: Task): boolean =>
    task.tid !== tasks.caller && !answers.has(task) && !listener.skip(task);
  const ask = (due: readonly Task[], lingerNs: number): void => {
    const unanswered: Task[] = [];
    for (const [task, reply] of runRound(tasks, due, calls, lingerNs)) {
      if (reply) answers.set(task, { result: reply.result, syscall: reply.syscall, task });
      else unanswered.push(task);
    }
    refuseSilent(tasks, unanswered, listener);
  };
  // Undefined once all have answered. They were then there before the count and after it, so the list is whole.
  const findDue = (): Task[] | undefined => {
    const count = tasks.count();
    const listed = tasks.list(count);
    const due = listed.filter(isDue);
    return due.length === 0 && listed.length === count ? undefined : due;
  };

  const first = findDue();
  if (!first) return [];
  ask(first, 0);
  const waited = stopwatch();
  let isLate = false;
  for (let due = findDue(); due; due = findDue()) {
    if (isLate) throw unsettledThreads();
    isLate = waited() > TIMEOUT_MS;
    ask(due, LINGER_NS);
  }
  return [...answers.values()];
}

/**
 * Makes `calls` on every thread but the caller, those that start meanwhile included. A thread runs none of its own
 * code between them. If one is silent, this throws, leaving the others changed.
 */
export function onOtherThreads(tasks: Tasks, calls: readonly RawCall[], listener: Listener): Answer[] {
  const handler = loadHandler();
  checked("rt_sigaction", handler.install());
  try {
    return runRounds(tasks, calls, listener);
  } finally {
    handler.uninstall();
  }
}
