// The thread list: lists and reads the process's threads in /proc/self/task, while they start and end.
//
// A listing alone proves little, because the kernel can skip a thread while another ends. So this file relies on these:
// 1. The folder's link count tells how many threads there are at one instant.
// 2. known-threads.ts tells a thread from a later one that has its number.
// 3. Linux lists threads in the order in which they started. So if the newest of a whole list is still at its place, all
//    before it are still there too. gVisor has another order, but never shows the inode number that this check asks for.
//
// A list is *whole* if each thread in it was there both before and after a count that equals its length. At the
// instant of that count there was no other thread, so every later one inherits its credentials from these.

import { CredentialError, quote, refusal } from "../../../model/errors.js";
import { checked, cString, ENOENT, errno } from "../../libc/library.js";
import { stopwatch } from "../abi/clock.js";
import { AT_FDCWD, O_CLOEXEC } from "../abi/constants.js";
import { DirectoryReader } from "../abi/dirent.js";
import { fstat, statAt } from "../abi/stat.js";
import { libc, ownTid, syscall } from "../abi/syscalls.js";
import { forgetEnded, hasInode, recognize, releasePins, type Task } from "./known-threads.js";
import { readProcFile } from "./proc.js";
import { nameOf, noProc, parseStatus, type Thread } from "./status.js";

export type { Task };

type Entry = { readonly tid: number; readonly inode: number };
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

// What all `Tasks` share. `lastWhole` is only a guess at the next list, and is checked each time that it is used.
let lastWhole: readonly Task[] = [];
let openCount = 0;
let reader: DirectoryReader | undefined;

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
    const number = errno();
    if (this.fd === -1 && number === ENOENT) throw noProc("there is no /proc/self/task");
    const advice = "Checking the threads takes a few free descriptors, and access to /proc/self/task.";
    if (this.fd === -1) throw refusal("openat", number, "failed", advice);
    openCount++;
  }

  close(): void {
    if (--openCount === 0 && releasePins(this.fd)) lastWhole = [];
    libc().close(this.fd);
  }

  /** How many threads there are at this instant. */
  count(): number {
    const count = fstat(this.fd).links - DOT_ENTRIES;
    // With a count of none, an empty list would pass every check.
    if (count < 1) throw noProc("/proc doesn't count them");
    return count;
  }

  /** Newest first. It may not be whole, so check it against `count`. */
  list(count = this.count()): readonly Task[] {
    return this.#isUnchanged(count) ? lastWhole : this.#listAnew();
  }

  /** Newest first. While no thread starts or ends it gives the same array, in the same time for any number of threads. */
  wholeList(): readonly Task[] {
    if (this.#isUnchanged(this.count())) return lastWhole;
    const listed = this.#listAnew();
    // Mostly that list is whole, and no status has to be read. If not, `snapshot` tries until it has one.
    if (listed.length === this.count() && listed.every((task) => this.isStill(task))) lastWhole = listed;
    else this.snapshot(() => {});
    return lastWhole;
  }

  /** Whether the thread hasn't ended. */
  isStill(task: Task): boolean {
    // Without an inode, the start time decides.
    return recognize(this.fd, task.tid, statAt(this.fd, `${task.tid}`)?.inodeLow ?? Number.NaN) === task;
  }

  #isUnchanged(count: number): boolean {
    const newest = lastWhole[0];
    if (!newest || lastWhole.length !== count) return false;
    const entry = this.#readBatch(count - 1)[0];
    return entry?.tid === newest.tid && hasInode(newest, entry.inode);
  }

  #listAnew(): Task[] {
    let entries: Entry[] = [];
    for (let batch = this.#readBatch(0); batch.length > 0; batch = this.#readBatch())
      entries = entries.concat(batch);
    // A set, because the kernel can list a thread twice.
    const tasks = new Set<Task>();
    for (const { tid, inode } of entries) {
      const task = recognize(this.fd, tid, inode);
      if (task) tasks.add(task);
    }
    forgetEnded(tasks);
    return Array.from(tasks).reverse();
  }

  /** From the thread at `index` on, or else from where the last batch ended. */
  #readBatch(index?: number): Entry[] {
    if (index !== undefined) syscall("lseek", this.fd, index + DOT_ENTRIES);
    reader ??= new DirectoryReader();
    checked("getdents64", reader.readBatch(this.fd));
    const batch: Entry[] = [];
    while (reader.next()) batch.push({ tid: Number(reader.name), inode: reader.inodeLow });
    return batch;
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
    const waited = stopwatch();
    let seen = this.#readIfWhole(lastWhole, look);
    while (!seen) {
      const isLate = waited() > TIMEOUT_MS;
      seen = this.#readIfWhole(this.#listAnew(), look);
      if (!seen && isLate) throw unsettledThreads();
    }
    return seen;
  }

  // The threads were listed before the count, and each has to be there still after it has been read. For the last whole
  // list, one check at the end shows that. In a new list each is checked at once, so that it may end soon afterwards.
  #readIfWhole<T>(listed: readonly Task[], look: Look<T>): T[] | undefined {
    const count = this.count();
    const isOld = listed === lastWhole;
    if (listed.length < count) return undefined;
    const tasks: Task[] = [];
    const seen: T[] = [];
    for (const task of listed) {
      const thread = this.read(task.tid);
      if (!thread) continue;
      const result = look(thread, task);
      if (!isOld && !this.isStill(task)) continue;
      tasks.push(task);
      seen.push(result);
    }
    if (seen.length !== count || (isOld && !this.#isUnchanged(count))) return undefined;
    if (!isOld) lastWhole = tasks;
    return seen;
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
