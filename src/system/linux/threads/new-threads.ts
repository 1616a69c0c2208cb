// Gives threads that started during a change of the calling thread alone their proper identity.

import { difference } from "../../../model/state.js";
import { checkThreads } from "../proc/check.js";
import { markUnknown } from "../proc/namespace.js";
import { Tasks } from "../proc/tasks.js";
import { capset, setFsId, setGroups } from "../rules/calls.js";
import { onOtherThreads } from "./every-thread.js";
import { readFlags, writeFlags } from "./flags.js";
import { loadHandler } from "./handler.js";

function restoreNewThreads(tasks: Tasks, old: readonly number[]): void {
  const count = tasks.count();
  if (tasks.list(count) === old && old.length === count) return;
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
export function watchNewThreads(): () => void {
  // Later it would be too late to refuse.
  loadHandler();
  const tasks = new Tasks();
  try {
    const old = tasks.list();
    return () => {
      try {
        restoreNewThreads(tasks, old);
      } finally {
        tasks.close();
      }
    };
  } catch (error) {
    tasks.close();
    throw error;
  }
}
