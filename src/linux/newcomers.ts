import { difference } from "../model/state.js";
import { capset, setFsId, setGroups } from "./calls.js";
import { checkThreads } from "./check.js";
import { onOtherThreads } from "./every-thread.js";
import { readFlags, writeFlags } from "./flags.js";
import { loadHandler } from "./handler.js";
import { markUnknown } from "./namespace.js";
import { Tasks } from "./tasks.js";

function putRight(tasks: Tasks, old: readonly number[]): void {
  const count = tasks.count();
  if (tasks.list() === old && old.length === count) return;
  const skip = new Set(old);
  const wanted = tasks.readCaller().state;
  const flags = readFlags();
  // These lead back from wherever the caller stood when a thread began.
  // An unknown ID was never changed, and the kernel won't set one.
  const { uid, gid, groups } = markUnknown(wanted);
  const calls = [
    capset({ ...wanted, effective: wanted.permitted }),
    setGroups(groups),
    setFsId("gid", gid.fs),
    setFsId("uid", uid.fs),
    capset(wanted),
  ];
  onOtherThreads(
    tasks,
    calls.flatMap(({ raw }) => (raw ? [raw] : [])),
    skip,
  );
  checkThreads(tasks, ({ tid, state }) => (skip.has(tid) ? undefined : difference(state, wanted)));
  writeFlags(flags);
}

/**
 * A new thread inherits what the calling thread has borrowed. Call this before borrowing, and what it returns
 * after giving back: that makes each thread that started in between match the caller again.
 */
export function watchNewcomers(): () => void {
  // Later it would be too late to refuse.
  loadHandler();
  const tasks = new Tasks();
  try {
    const old = tasks.list();
    return () => {
      try {
        putRight(tasks, old);
      } finally {
        tasks.close();
      }
    };
  } catch (error) {
    tasks.close();
    throw error;
  }
}
