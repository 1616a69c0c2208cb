// Lists and reads the process's threads in /proc/self/task.

import { CredentialError, quote, refusal } from "../../../model/errors.js";
import { cString, ENOENT, ESRCH, errno } from "../../libc/library.js";
import { monotonicMs } from "../clock.js";
import { AT_FDCWD, O_CLOEXEC, STAT_NLINK } from "../constants.js";
import { libc, ownTid, pid, syscall, trySyscall } from "../libc.js";
import { readProcFile } from "./files.js";
import { nameOf, noProc, parseStatus, type Thread } from "./status.js";

/** How long a thread may take to answer, or to end. */
export const TIMEOUT_MS = 2000;

/** How long it may take if it is seen to be only slow, as in an fsync or on NFS. */
export const SLOW_THREAD_MS = 60_000;

export const FOREIGN_ADVICE =
  "If it is an emulator's or io_uring's thread, dropPrivileges can pass it over with allowForeignThreads.";

const TASK_FOLDER = cString("/proc/self/task");
const entries = new Uint8Array(8192);
const stat = new Uint32Array(36);
/** A list that was seen to hold every thread at some instant. */
let wholeList: readonly number[] = [];

function isAlive(tid: number): boolean {
  return trySyscall("tgkill", pid(), tid) === 0;
}

/** Not the opposite of `isAlive`: a call that a filter refuses shows neither. */
export function hasEnded(tid: number): boolean {
  return !isAlive(tid) && errno() === ESRCH;
}

export function unsettledThreads(): CredentialError {
  const message =
    "threads kept starting and ending too fast to be checked. Make this call before they start.";
  return new CredentialError("ERR_VERIFICATION_FAILED", message);
}

/** The process's threads, through one descriptor. It outlives a chroot and leads out of it, so close it. */
export class Tasks {
  readonly caller = ownTid();
  readonly fd = libc().openat(AT_FDCWD, TASK_FOLDER, O_CLOEXEC);

  constructor() {
    if (this.fd !== -1) return;
    const number = errno();
    if (number === ENOENT) throw noProc("there is no /proc/self/task");
    throw refusal(
      "openat",
      number,
      "failed",
      "Checking the threads takes two free descriptors, and access to /proc/self/task.",
    );
  }

  close(): void {
    libc().close(this.fd);
  }

  /** How many threads there are at this instant. */
  count(): number {
    stat[STAT_NLINK] = 0;
    syscall("fstat", this.fd, stat);
    const count = (stat[STAT_NLINK] as number) - 2;
    // With a count of none, an empty list would pass every check.
    if (count < 1) throw noProc("/proc doesn't count them");
    return count;
  }

  /** Newest first. The kernel can skip a thread while another ends, so check the list against a `count`. */
  list(count = this.count()): readonly number[] {
    // A new thread joins the end of the folder. So if the last of a whole list is still last, and at the same
    // place, then all before it are still there too. That takes the same time for any number of threads.
    if (wholeList.length === count && this.#readFrom(count - 1)[0] === wholeList[0]) return wholeList;
    const tids = [...new Set(this.#readFrom(0))].reverse();
    wholeList = tids.length === this.count() && tids.every(isAlive) ? tids : [];
    return tids;
  }

  #readFrom(index: number): number[] {
    const tids: number[] = [];
    // "." and ".." come first.
    syscall("lseek", this.fd, index && index + 2);
    for (;;) {
      const length = syscall("getdents64", this.fd, entries, entries.length);
      // In a linux_dirent64, the length is at byte 16 and the name at byte 19.
      for (let entry = 0; entry < length; entry += entries[entry + 16] as number) {
        let tid = 0;
        for (let at = entry + 19; entries[at]; at++) tid = tid * 10 + (entries[at] as number) - 48;
        // The two dot entries come out negative.
        if (tid > 0) tids.push(tid);
      }
      if (length === 0 || index > 0) return tids;
    }
  }

  /** Undefined once the thread has ended. */
  read(tid: number): Thread | undefined {
    const status = readProcFile(`${tid}/status`, this.fd, true);
    return status === undefined ? undefined : { tid, status, state: parseStatus(status) };
  }

  describe(tid: number): string {
    const thread = this.read(tid);
    return thread ? `thread ${tid} (${quote(nameOf(thread))})` : `thread ${tid}`;
  }

  readCaller(): Thread {
    const thread = this.read(this.caller);
    if (!thread) throw noProc("/proc doesn't list the calling thread");
    return thread;
  }

  /**
   * Reads every thread. Each was listed before the count and read after it, so if their number is the
   * count, there was an instant with no others, and every later thread descends from one of these.
   */
  snapshot(): Thread[] {
    for (let deadline: number | undefined; ; ) {
      // A list from earlier is as good as a new one, as the count and the reads below would show it to be stale.
      const tids = wholeList.length > 0 ? wholeList : this.list();
      const count = this.count();
      const threads: Thread[] = [];
      for (const tid of tids) {
        const thread = this.read(tid);
        if (thread) threads.push(thread);
      }
      if (threads.length === count) return threads;
      wholeList = [];
      deadline ??= monotonicMs() + TIMEOUT_MS;
      if (monotonicMs() > deadline) throw unsettledThreads();
    }
  }
}

export function withTasks<T>(body: (tasks: Tasks) => T): T {
  const tasks = new Tasks();
  try {
    return body(tasks);
  } finally {
    tasks.close();
  }
}
