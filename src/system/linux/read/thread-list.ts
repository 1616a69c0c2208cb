// The thread list: lists and reads the process's threads in /proc/self/task, while they start and end.
//
// A listing alone proves little. The kernel can skip a thread while another ends, and can give an ended thread's
// number to a new one. So this file relies on three things:
// 1. The folder's link count tells how many threads there are at one instant.
// 2. A number and a mark identify a thread. The mark is the inode number of its folder, and no later thread gets the
//    same. It also changes when the kernel drops its cache, so a new mark means only "look again".
// 3. Linux lists threads in the order in which they started.
//
// A list is *whole* if each thread in it was there both before and after a count that equals its length. At the
// instant of that count there was no other thread, so every later one inherits its credentials from these.
//
// gVisor has neither lasting inode numbers nor that order. There the mark is the thread's start time, and the
// shortcut that rests on the order isn't taken.

import { CredentialError, quote, refusal } from "../../../model/errors.js";
import { checked, cString, ENOENT, ESRCH, errno } from "../../libc/library.js";
import { monotonicMs } from "../abi/clock.js";
import { AT_FDCWD, O_CLOEXEC } from "../abi/constants.js";
import { DirectoryReader } from "../abi/dirent.js";
import { fstat, statAt } from "../abi/stat.js";
import { libc, ownTid, pid, syscall, trySyscall } from "../abi/syscalls.js";
import { readProcFile } from "./proc.js";
import { nameOf, noProc, parseStartTime, parseStatus, type Thread } from "./status.js";

/** A listed thread. Whatever remembers a thread remembers its `key`, which joins the other two. */
export type Task = { readonly tid: number; readonly mark: number; readonly key: string };

type Look<T> = (thread: Thread, task: Task) => T;

/** How long a thread may take to answer, or to end. */
export const TIMEOUT_MS = 2000;

/** How long it may take if it is seen to be only slow, as in an fsync or on NFS. */
export const SLOW_THREAD_MS = 60_000;

export const FOREIGN_ADVICE =
  "If it is an emulator's or io_uring's thread, dropPrivileges can pass it over with allowForeignThreads.";

const TASK_FOLDER = cString("/proc/self/task");
/** "." and "..", which come first in the folder, and add to its link count. */
const DOT_ENTRIES = 2;

let reader: DirectoryReader | undefined;
/** Whether a listing and a lookup have been seen to give one inode number. */
let hasLastingInodes = false;
/** The last list that was seen to be whole. */
let wholeList: readonly Task[] = [];

/** Whether no thread has that number. A call that a filter refuses doesn't show that. */
export function hasEnded(tid: number): boolean {
  return trySyscall("tgkill", pid(), tid) === -1 && errno() === ESRCH;
}

function toTask(tid: number, mark: number): Task {
  return { tid, mark, key: `${tid}:${mark}` };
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
    const count = fstat(this.fd).links - DOT_ENTRIES;
    // With a count of none, an empty list would pass every check.
    if (count < 1) throw noProc("/proc doesn't count them");
    return count;
  }

  /** Newest first. It gives the same array again for as long as that is whole. Check any other against `count`. */
  list(count = this.count()): readonly Task[] {
    if (wholeList.length === count && this.#isStillLast(wholeList)) return wholeList;
    const tasks = this.#listAll();
    wholeList = tasks.length === this.count() && tasks.every((task) => this.isStill(task)) ? tasks : [];
    return tasks;
  }

  /** Whether the thread with that number is certain to be the one that was listed. */
  isStill({ tid, mark }: Task): boolean {
    return mark === (hasLastingInodes ? this.#readInode(tid) : this.#readStartTime(tid));
  }

  // If the newest of a list is still at its place, then all before it are still there too. That takes the same
  // time for any number of threads.
  #isStillLast(tasks: readonly Task[]): boolean {
    return hasLastingInodes && this.#readBatch(tasks.length - 1)[0]?.key === tasks[0]?.key;
  }

  #listAll(): Task[] {
    const tasks: Task[] = [];
    const numbers = new Set<number>();
    for (let batch = this.#readBatch(0); batch.length > 0; batch = this.#readBatch()) {
      // The kernel can list a thread twice.
      for (const task of batch) {
        if (!numbers.has(task.tid)) tasks.push(task);
        numbers.add(task.tid);
      }
    }
    const first = tasks[0];
    hasLastingInodes ||= first !== undefined && first.mark === this.#readInode(first.tid);
    tasks.reverse();
    return hasLastingInodes
      ? tasks
      : tasks.map(({ tid }) => toTask(tid, this.#readStartTime(tid) ?? Number.NaN));
  }

  /** From the thread at `index` on, or else from where the last batch ended. */
  #readBatch(index?: number): Task[] {
    if (index !== undefined) syscall("lseek", this.fd, index + DOT_ENTRIES);
    reader ??= new DirectoryReader();
    checked("getdents64", reader.readBatch(this.fd));
    const tasks: Task[] = [];
    while (reader.next()) tasks.push(toTask(Number(reader.name), reader.inodeLow));
    return tasks;
  }

  #readInode(tid: number): number | undefined {
    const stat = statAt(this.fd, `${tid}`);
    if (!stat && errno() !== ENOENT && errno() !== ESRCH) throw refusal("newfstatat", errno());
    return stat?.inodeLow;
  }

  #readStartTime(tid: number): number | undefined {
    const stat = readProcFile(`${tid}/stat`, this.fd, true);
    return stat === undefined ? undefined : parseStartTime(stat);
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

  /** Reads every thread of a whole list, newest first, and gives what `look` makes of each. */
  snapshot<T>(look: Look<T>): T[] {
    let deadline: number | undefined;
    for (;;) {
      const seen = wholeList.length > 0 && hasLastingInodes ? this.#readKnown(look) : this.#readAnew(look);
      if (seen) return seen;
      wholeList = [];
      deadline ??= monotonicMs() + TIMEOUT_MS;
      if (monotonicMs() > deadline) throw unsettledThreads();
    }
  }

  // Each mark is checked straight after its read, so a thread may end soon after that.
  #readAnew<T>(look: Look<T>): T[] | undefined {
    const tasks = this.#listAll();
    const count = this.count();
    const seen: T[] = [];
    for (const task of tasks) {
      const thread = this.read(task.tid);
      if (!thread) continue;
      const result = look(thread, task);
      if (this.isStill(task)) seen.push(result);
    }
    return seen.length === count ? seen : undefined;
  }

  // If no thread has started or ended since the last whole list, one check at the end vouches for all the reads.
  #readKnown<T>(look: Look<T>): T[] | undefined {
    const seen: T[] = [];
    for (const task of wholeList) {
      const thread = this.read(task.tid);
      if (!thread) return undefined;
      seen.push(look(thread, task));
    }
    return wholeList.length === this.count() && this.#isStillLast(wholeList) ? seen : undefined;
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
