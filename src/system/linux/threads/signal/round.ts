// One round of the every-thread call: offers calls to some threads, signals them, and waits for their replies.

import { mismatch, refusal } from "../../../../model/errors.js";
import { ffi } from "../../../libc/ffi.js";
import { ESRCH, errno } from "../../../libc/library.js";
import { sleepMs, stopwatch } from "../../abi/clock.js";
import { LIBC_SIGNAL, numberOf } from "../../abi/constants.js";
import { type Argument, pid, trySyscall } from "../../abi/syscalls.js";
import { hasEnded } from "../../read/known-threads.js";
import { isOnlySlow } from "../../read/status.js";
import { SLOW_THREAD_MS, type Task, type Tasks, TIMEOUT_MS } from "../../read/thread-list.js";
import type { RawCall } from "../../rules/calls.js";
import { loadHandler } from "./handler.js";

/** `result` is minus the errno of the first call that failed, or else the last call's value. */
export type Reply = { readonly result: number; readonly syscall: string };

// The structs of every-thread.c, in 64-bit words. The slots follow the header, and the calls follow the slots.
const HEADER = { replyCount: 0, slotCount: 1, lingerNs: 2, callCount: 3, calls: 4, size: 5 };
const SLOT = { tid: 0, state: 1, result: 2, callIndex: 3, size: 4 };
const CALL_SIZE = 4;
// A slot's state starts as 0.
const CLAIMED = 1;
const DONE = 2;

// `struct siginfo`, in 32-bit words.
const SIGINFO = { signal: 0, code: 2, pid: 4, slot: 6, size: 32 };
const SI_QUEUE = -1;
const FUTEX_WAIT_PRIVATE = 128;

/** Replies mostly come this soon, which is sooner than a sleeper would be woken. */
const YIELD_MS = 0.1;
/** A thread that ends instead of replying wakes nobody, so the driver sleeps for no longer than this `timespec`. */
const POLL = BigInt64Array.of(0n, 5_000_000n);
/** After this long without a reply, /proc is asked whether the threads are only slow. */
const SLOW_REPLY_MS = TIMEOUT_MS / 4;

const siginfo = new Int32Array(SIGINFO.size);
// Reused, because pinning a new array for each round is slow.
let memory = new BigInt64Array(0);
/** Rounds in which a thread is stuck, with their arguments. They are kept for good, since it may yet go on. */
const abandoned: unknown[] = [];

// Asking for an array's buffer pins it, so that its address holds.
function toWord(argument: Argument = 0): bigint {
  if (typeof argument === "number") return BigInt(argument);
  return argument.length === 0 ? 0n : BigInt(ffi.ptr(argument.buffer as ArrayBuffer));
}

const slotAt = (index: number): number => HEADER.size + SLOT.size * index;
const readSlot = (index: number, field: number): number => Number(memory[slotAt(index) + field]);

function writeRound(due: readonly Task[], calls: readonly RawCall[], lingerNs: number): void {
  const callsAt = slotAt(due.length);
  const size = callsAt + CALL_SIZE * calls.length;
  if (memory.length < size) memory = new BigInt64Array(2 * size);
  memory.fill(0n, 0, size);
  memory[HEADER.slotCount] = toWord(due.length);
  memory[HEADER.lingerNs] = toWord(lingerNs);
  memory[HEADER.callCount] = toWord(calls.length);
  memory[HEADER.calls] = toWord(memory) + toWord(callsAt * memory.BYTES_PER_ELEMENT);
  for (const [index, { tid }] of due.entries()) memory[slotAt(index) + SLOT.tid] = toWord(tid);
  for (const [index, [name, a, b, c]] of calls.entries())
    memory.set([toWord(numberOf(name)), toWord(a), toWord(b), toWord(c)], callsAt + CALL_SIZE * index);
}

function signal(tid: number, slot: number): void {
  siginfo[SIGINFO.signal] = LIBC_SIGNAL;
  siginfo[SIGINFO.code] = SI_QUEUE;
  siginfo[SIGINFO.pid] = pid();
  siginfo[SIGINFO.slot] = slot;
  const status = trySyscall("rt_tgsigqueueinfo", pid(), tid, LIBC_SIGNAL, siginfo);
  if (status === -1 && errno() !== ESRCH) throw refusal("rt_tgsigqueueinfo", errno());
}

const isAwaited = ({ tid }: Task, slot: number): boolean =>
  readSlot(slot, SLOT.state) !== DONE && !hasEnded(tid);
const isInHandler = ({ tid }: Task, slot: number): boolean =>
  readSlot(slot, SLOT.state) === CLAIMED && !hasEnded(tid);

function areOnlySlow(tasks: Tasks, awaited: readonly Task[]): boolean {
  return awaited.every(({ tid }) => {
    const thread = tasks.read(tid);
    return !thread || isOnlySlow(thread);
  });
}

/**
 * Whether another reply came, or no thread is awaited any more. It gives up after TIMEOUT_MS, unless the threads are
 * seen to be only slow. One such sighting buys another TIMEOUT_MS, because a thread that is just taking the signal
 * looks for a moment as if it blocked it.
 */
function waitForNextReply(tasks: Tasks, due: readonly Task[]): boolean {
  const replyCount = Number(memory[HEADER.replyCount]);
  // The last reply may have come since the caller looked. Its wake-up has then passed, so a sleep would only lose time.
  const haveAllReplied = replyCount === due.length;
  const waited = stopwatch();
  for (let lastSeenSlow = 0; ; ) {
    const now = waited();
    if (now < YIELD_MS || haveAllReplied) trySyscall("sched_yield");
    else trySyscall("futex", memory, FUTEX_WAIT_PRIVATE, replyCount, POLL);
    if (Number(memory[HEADER.replyCount]) !== replyCount || !due.some(isAwaited)) return true;
    if (now - lastSeenSlow > SLOW_REPLY_MS && areOnlySlow(tasks, due.filter(isAwaited))) lastSeenSlow = now;
    if (now - lastSeenSlow > TIMEOUT_MS || now > SLOW_THREAD_MS) return false;
  }
}

/** Once this returns, no handler can touch the round, or what its arguments point to. A filter can kill a thread in there. */
function withdraw(due: readonly Task[], calls: readonly RawCall[]): void {
  loadHandler().offer(null);
  for (const waited = stopwatch(); due.some(isInHandler); sleepMs(1)) {
    const stuck = waited() > SLOW_THREAD_MS && due.find(isInHandler);
    if (!stuck) continue;
    abandoned.push(memory, calls);
    memory = new BigInt64Array(0);
    throw mismatch(`thread ${stuck.tid}`, `been in the middle of its calls for ${SLOW_THREAD_MS / 1000} s`);
  }
  // This takes the mutex, so the last handler's writes are complete.
  loadHandler().offer(null);
}

/** Each thread with its reply, or with none if it has ended or is silent. */
export function runRound(
  tasks: Tasks,
  due: readonly Task[],
  calls: readonly RawCall[],
  lingerNs: number,
): (readonly [Task, Reply | undefined])[] {
  writeRound(due, calls, lingerNs);
  loadHandler().offer(memory);
  try {
    for (const [slot, { tid }] of due.entries()) signal(tid, slot);
    while (due.some(isAwaited)) if (!waitForNextReply(tasks, due)) break;
  } finally {
    withdraw(due, calls);
  }
  return due.map((task, slot) => {
    if (readSlot(slot, SLOT.state) !== DONE) return [task, undefined];
    return [
      task,
      { result: readSlot(slot, SLOT.result), syscall: `${calls[readSlot(slot, SLOT.callIndex)]?.[0]}` },
    ];
  });
}
