// Finds foreign threads: those that libc can't reach, such as an emulator's helper or an io_uring worker.
//
// They keep libc's two reserved signals blocked. libc's own threads block them only in passing: while they start, or
// start a thread or a child. So a thread counts as foreign once it has kept both blocked for PASSING_MS, and is then
// asleep or named as io_uring's. It stays excused only while it still blocks them, and the caller never is.

import { sleepMs, stopwatch } from "../abi/clock.js";
import { CANCEL_SIGNAL } from "../abi/constants.js";
import { syscall } from "../abi/syscalls.js";
import { field, maskField, nameOf, type Thread } from "../read/status.js";
import { type Task, type Tasks, TIMEOUT_MS } from "../read/thread-list.js";

const SIG_BLOCK = 0;
const SIG_SETMASK = 2;
const SIGSET_BYTES = 8;

const LOOK_MS = 10;
// Under an emulator, a thread that is starting can sleep on a lock for many looks.
const PASSING_MS = 250;

// What the last search found, so that only the first has to wait.
let known: ReadonlySet<Task> = new Set();

function blocked({ status }: Thread): bigint {
  // Without the field, no thread can be shown to be foreign.
  return maskField(status, "SigBlk") ?? 0n;
}

// The two signals' bits in /proc. An emulator renumbers signals, so this blocks the first, sees which bit appears, and
// adds the next. It never blocks LIBC_SIGNAL: a thread that started meanwhile would inherit that, and be out of reach.
function reservedBits(tasks: Tasks): bigint {
  const before = blocked(tasks.readCaller());
  const old = new BigUint64Array(1);
  syscall("rt_sigprocmask", SIG_BLOCK, BigUint64Array.of(1n << BigInt(CANCEL_SIGNAL - 1)), old, SIGSET_BYTES);
  try {
    const bit = blocked(tasks.readCaller()) & ~before;
    return bit | (bit << 1n);
  } finally {
    syscall("rt_sigprocmask", SIG_SETMASK, old, 0, SIGSET_BYTES);
  }
}

// libc blocks every signal while it starts a thread (state R) or a child (state D).
function isSettled(thread: Thread): boolean {
  return field(thread.status, "State").startsWith("S") || nameOf(thread).startsWith("iou-");
}

export type Foreign = { readonly tasks: ReadonlySet<Task>; includes(thread: Thread, task: Task): boolean };

// A foreign thread runs now and then too, so each is watched until it unblocks the signals, ends or has settled.
function watch(tasks: Tasks, first: readonly Task[], blocksBoth: (thread: Thread) => boolean): Task[] {
  const settled: Task[] = [];
  const readWaited = stopwatch();
  let suspects = first;
  let waited = readWaited();
  while (suspects.length > 0 && waited < TIMEOUT_MS) {
    sleepMs(LOOK_MS);
    waited = readWaited();
    const undecided: Task[] = [];
    for (const task of suspects) {
      const thread = tasks.read(task.tid);
      if (!thread || !blocksBoth(thread) || !tasks.isStill(task)) continue;
      if (waited >= PASSING_MS && isSettled(thread)) settled.push(task);
      else undecided.push(task);
    }
    suspects = undecided;
  }
  return settled;
}

/** The foreign threads now, and a test of whether one of them still is. The caller never counts. */
export function findForeign(tasks: Tasks): Foreign {
  const bits = reservedBits(tasks);
  const blocksBoth = (thread: Thread): boolean =>
    bits !== 0n && thread.tid !== tasks.caller && (blocked(thread) & bits) === bits;
  const blocking = tasks.snapshot((thread, task) => (blocksBoth(thread) ? [task] : [])).flat();
  const old = blocking.filter((task) => known.has(task));
  const suspects = blocking.filter((task) => !known.has(task));
  const found = new Set([...old, ...watch(tasks, suspects, blocksBoth)]);
  known = found;
  return { tasks: found, includes: (thread, task) => found.has(task) && blocksBoth(thread) };
}
