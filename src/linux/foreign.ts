// A foreign thread is one that libc can't reach: an emulator's helper, or an io_uring worker.
// Its mark is that it keeps libc's reserved signal blocked, which libc's own threads do only in passing.
import { LIBC_SIGNAL } from "./constants.js";
import { syscall } from "./libc.js";
import { field, nameOf, type Thread } from "./status.js";
import { PATIENCE_MS, type Tasks } from "./tasks.js";

const SIG_BLOCK = 0;
const SIG_SETMASK = 2;

function blocked({ status }: Thread): bigint {
  return BigInt(`0x${field(status, "SigBlk")}`);
}

// An emulator renumbers signals, so block ours and see which bit /proc shows.
function reservedBit(tasks: Tasks): bigint {
  const before = blocked(tasks.readCaller());
  const old = new BigUint64Array(1);
  syscall("rt_sigprocmask", SIG_BLOCK, BigUint64Array.of(1n << BigInt(LIBC_SIGNAL - 1)), old, 8);
  try {
    return blocked(tasks.readCaller()) & ~before;
  } finally {
    syscall("rt_sigprocmask", SIG_SETMASK, old, 0, 8);
  }
}

/** The foreign threads now, and a test of whether one of them still is. The caller never counts. */
export function findForeign(tasks: Tasks): { tids: Set<number>; includes(thread: Thread): boolean } {
  const bit = reservedBit(tasks);
  const isDeaf = (thread: Thread): boolean => thread.tid !== tasks.caller && (blocked(thread) & bit) !== 0n;
  // A new thread of libc's has every signal blocked until it first gets to run.
  const isSettled = (thread: Thread): boolean =>
    !field(thread.status, "State").startsWith("R") || nameOf(thread).startsWith("iou-");
  const tids = new Set<number>();
  let suspects = tasks.snapshot().filter(isDeaf);
  // A foreign thread runs now and then too, so watch each until it settles, hears or ends.
  const deadline = performance.now() + PATIENCE_MS;
  while (suspects.length > 0 && performance.now() < deadline) {
    Bun.sleepSync(10);
    const deaf = suspects.flatMap(({ tid }) => tasks.read(tid) ?? []).filter(isDeaf);
    for (const { tid } of deaf.filter(isSettled)) tids.add(tid);
    suspects = deaf.filter(({ tid }) => !tids.has(tid));
  }
  return { tids, includes: (thread) => tids.has(thread.tid) && isDeaf(thread) };
}
