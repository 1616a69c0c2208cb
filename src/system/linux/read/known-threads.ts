// Gives each thread one `Task` object for as long as it lasts, although its number goes to another thread afterwards.
//
// A thread is known by its number and its start time. That time counts in ticks of 10 ms, so a thread that is first seen
// in the tick in which it started could share both with a successor. Its folder in /proc is therefore held open, which
// leads to that thread or to none. No such descriptor outlasts a call: a thread that is still that young then is forgotten.
// Where descriptors are short, the tick is waited out instead.
//
// Reading a start time is slow, so the folder's inode number serves as a quick sign of "the same". A different one
// proves nothing: it changes when the kernel drops its cache, and in gVisor all the time. A successor would show the
// same one only if the kernel's 32-bit counter had come round to just that value. Linux 5.7 to 6.14 also list the old
// inode for an instant after they have freed the number.

import { orUndefined } from "../../../model/errors.js";
import { cString, ESRCH, errno } from "../../libc/library.js";
import { sleepMs, TICK_MS, ticksSinceBoot } from "../abi/clock.js";
import { O_CLOEXEC } from "../abi/constants.js";
import { libc, pid, trySyscall } from "../abi/syscalls.js";
import { isGone, readProcFile } from "./proc.js";
import { parseStartTime } from "./status.js";

/** A thread. Compare and remember the object, because a later thread can have the same `tid`. */
export type Task = { readonly tid: number };

/** `pin` is the descriptor of a young thread's folder. */
type Known = Task & { readonly start: number; inode: number; pin: number | undefined };

/** Pins leave this many descriptors free, for reading /proc and for the application. */
const SPARE_FDS = 4;

const known = new Map<number, Known>();
const pinned = new Set<Known>();

/** Whether no thread has that number. A call that a filter refuses doesn't show that. */
export function hasEnded(tid: number): boolean {
  return trySyscall("tgkill", pid(), tid) === -1 && errno() === ESRCH;
}

function readStart(folder: number, path: string): number | undefined {
  const stat = readProcFile(path, folder, true);
  return stat === undefined ? undefined : parseStartTime(stat);
}

// `folder` is /proc/self/task, here and below.
function isAlive(folder: number, { tid, start, pin }: Known): boolean {
  return start === (pin === undefined ? readStart(folder, `${tid}/stat`) : readStart(pin, "stat"));
}

/** -1 if the thread has ended, or no descriptor can be spared. Then it waits, so that the next listing needs no pin. */
function openPin(folder: number, tid: number): number {
  const pin = libc().openat(folder, cString(`${tid}`), O_CLOEXEC);
  if (isGone(pin)) return -1;
  const spares = Array.from({ length: SPARE_FDS }, () => libc().openat(folder, cString("."), O_CLOEXEC));
  for (const fd of spares) if (fd !== -1) libc().close(fd);
  if (pin !== -1 && !spares.includes(-1)) return pin;
  if (pin !== -1) libc().close(pin);
  sleepMs(TICK_MS);
  return -1;
}

function unpin(thread: Known): void {
  if (thread.pin !== undefined) libc().close(thread.pin);
  thread.pin = undefined;
  pinned.delete(thread);
}

function forget(thread: Known): void {
  unpin(thread);
  known.delete(thread.tid);
}

/**
 * The thread that has this number, whose folder has just shown this inode. Undefined if it has ended, or is young and got
 * no pin. A list that lacks it then isn't whole, and is made again.
 */
export function recognize(folder: number, tid: number, inode: number): Task | undefined {
  const old = known.get(tid);
  if (old && (old.inode === inode || isAlive(folder, old))) {
    old.inode = inode;
    return old;
  }
  if (old) forget(old);
  const tick = ticksSinceBoot();
  const start = readStart(folder, `${tid}/stat`);
  if (start === undefined) return undefined;
  const pin = start < tick ? undefined : openPin(folder, tid);
  if (pin === -1) return undefined;
  const thread = { tid, start, inode, pin };
  known.set(tid, thread);
  if (pin !== undefined) pinned.add(thread);
  return thread;
}

/** The quick sign alone. */
export function hasInode(task: Task, inode: number): boolean {
  const thread = known.get(task.tid);
  return thread === task && thread.inode === inode;
}

/** Forgets the threads that have ended. Being left out of a listing doesn't show that. */
export function forgetEnded(listed: ReadonlySet<Task>): void {
  if (known.size === listed.size) return;
  for (const thread of known.values()) if (!listed.has(thread) && hasEnded(thread.tid)) forget(thread);
}

/** Closes the young threads' folders, and returns whether there were any. */
export function releasePins(folder: number): boolean {
  if (pinned.size === 0) return false;
  for (const thread of pinned) {
    if (orUndefined(() => thread.start < ticksSinceBoot() && isAlive(folder, thread))) unpin(thread);
    else forget(thread);
  }
  return true;
}
