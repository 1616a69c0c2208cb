// Makes system calls on other threads, through the signal handler in every-thread.c.

import { CredentialError, refusal } from "../../../model/errors.js";
import { ffi } from "../../libc/ffi.js";
import { checked, ESRCH, errno } from "../../libc/library.js";
import { monotonicMs } from "../clock.js";
import { LIBC_SIGNAL, numberOf } from "../constants.js";
import { type Argument, pid, trySyscall } from "../libc.js";
import { isOnlySlow } from "../proc/status.js";
import {
  FOREIGN_ADVICE,
  hasEnded,
  SLOW_THREAD_MS,
  type Task,
  type Tasks,
  TIMEOUT_MS,
  unsettledThreads,
} from "../proc/tasks.js";
import type { RawCall } from "../rules/calls.js";
import { loadHandler } from "./handler.js";

/** `result` is minus the errno of the first call that failed, or else the last call's value. */
type Reply = { readonly result: number; readonly syscall: string };

export type Answer = Reply & { readonly task: Task };

// `struct round`, in 64-bit words: a header, then a slot for each thread. The calls go after those.
const HEADER = 5;
const SLOT = 4;
const CALL = 4;

const SI_QUEUE = -1;
const FUTEX_WAIT_PRIVATE = 128;
const POLL = new BigInt64Array([0n, 5_000_000n]);
const YIELD_MS = 0.1;
const LINGER_NS = 20_000_000;
const info = new Int32Array(32);

// Asking for an array's buffer pins it.
function word(argument: Argument = 0): bigint {
  return BigInt(
    typeof argument === "number" ? argument : argument.length && ffi.ptr(argument.buffer as ArrayBuffer),
  );
}

// Reused, because pinning a new array for each round is slow. No handler sees it between rounds.
let memory = new BigInt64Array(0);

function pack(tids: readonly number[], calls: readonly RawCall[], linger: number): BigInt64Array {
  const callsAt = HEADER + SLOT * tids.length;
  const length = callsAt + CALL * calls.length;
  if (memory.length < length) memory = new BigInt64Array(2 * length);
  const round = memory.fill(0n, 0, length);
  round.set([0n, word(tids.length), word(linger), word(calls.length), word(round) + word(8 * callsAt)]);
  for (const [slot, tid] of tids.entries()) round[HEADER + SLOT * slot] = word(tid);
  for (const [index, [name, a, b, c]] of calls.entries()) {
    round.set([word(numberOf(name)), word(a), word(b), word(c)], callsAt + CALL * index);
  }
  return round;
}

/** Signals `tids`, and waits until each has answered or ended, or none has for too long. */
function ask(
  tasks: Tasks,
  tids: readonly number[],
  calls: readonly RawCall[],
  linger: number,
): (Reply | undefined)[] {
  const round = pack(tids, calls, linger);
  const read = (slot: number, field: number): number => Number(round[HEADER + SLOT * slot + field]);
  loadHandler().offer(round);
  try {
    for (const [slot, tid] of tids.entries()) {
      info.set([LIBC_SIGNAL, 0, SI_QUEUE, 0, pid(), 0, slot]);
      const sent = trySyscall("rt_tgsigqueueinfo", pid(), tid, LIBC_SIGNAL, info);
      if (sent === -1 && errno() !== ESRCH) throw refusal("rt_tgsigqueueinfo", errno());
    }
    // The last answer ends the wait. A thread that ends instead is noticed at the next poll.
    const isDue = (tid: number, slot: number): boolean => !read(slot, 1) && !hasEnded(tid);
    const isSlow = (tid: number): boolean => {
      const thread = tasks.read(tid);
      return !thread || isOnlySlow(thread);
    };
    // A thread that is just taking the signal looks as if it blocked it. So all have to look slow only now and then.
    for (let seen = -1, lastAnswer = 0, lastHope = 0; tids.some(isDue); ) {
      const [answers, now] = [Number(round[0]), monotonicMs()];
      if (answers !== seen) [seen, lastAnswer, lastHope] = [answers, now, now];
      else if (now - lastHope > TIMEOUT_MS || now - lastAnswer > SLOW_THREAD_MS) break;
      else if (now - lastHope > TIMEOUT_MS / 4 && tids.filter(isDue).every(isSlow)) lastHope = now;
      // Answers mostly come within microseconds, which is sooner than a sleeper would be woken.
      if (now - lastAnswer < YIELD_MS) trySyscall("sched_yield");
      else if (answers < tids.length) trySyscall("futex", round, FUTEX_WAIT_PRIVATE, answers, POLL);
    }
  } finally {
    // From here on no handler can touch the round, or what its arguments point to.
    loadHandler().offer(null);
  }
  return tids.map((_, slot) =>
    read(slot, 1) ? { result: read(slot, 2), syscall: `${calls[read(slot, 3)]?.[0]}` } : undefined,
  );
}

/**
 * Makes `calls` on every thread but the caller and `skip`, those that start meanwhile included. A thread runs
 * none of its own code between them. If one doesn't answer, this throws, leaving the others changed.
 */
export function onOtherThreads(
  tasks: Tasks,
  calls: readonly RawCall[],
  skip: (task: Task) => boolean,
  onSilent?: (task: Task) => void,
): Answer[] {
  const answers = new Map<string, Answer>();
  let deadline = Number.POSITIVE_INFINITY;
  checked("rt_sigaction", loadHandler().install());
  try {
    for (let pass = 0; ; pass++) {
      // Counted first: if the list then holds that many, all seen to earlier, there was no other thread.
      const count = tasks.count();
      const listed = tasks.list(count);
      const due = listed.filter((task) => task.tid !== tasks.caller && !answers.has(task.key) && !skip(task));
      if (due.length === 0 && listed.length === count) return [...answers.values()];
      const asked = pass && monotonicMs();
      if (pass === 1) deadline = asked + TIMEOUT_MS;
      if (asked > deadline) throw unsettledThreads();
      // New threads wait in the handler for a moment, or they might start successors for ever.
      const replies = ask(
        tasks,
        due.map(({ tid }) => tid),
        calls,
        pass ? LINGER_NS : 0,
      );
      for (const [slot, task] of due.entries()) {
        const reply = replies[slot];
        if (reply) answers.set(task.key, { ...reply, task });
      }
      // The wait for a slow thread is no sign that threads keep starting.
      const waited = pass && monotonicMs() - asked;
      if (waited > TIMEOUT_MS / 4) deadline += waited;
      const silent = due.filter((task) => !answers.has(task.key) && tasks.isStill(task));
      if (silent[0] === undefined) continue;
      if (onSilent) silent.forEach(onSilent);
      const message =
        `${tasks.describe(silent[0].tid)} did not answer. It blocks the signal that libc reserves, ` +
        `or has been stuck in the kernel for ${SLOW_THREAD_MS / 1000} s. ${FOREIGN_ADVICE}`;
      throw new CredentialError("ERR_VERIFICATION_FAILED", message);
    }
  } finally {
    loadHandler().uninstall();
  }
}
