// Gives threads that started during a change of the calling thread alone their proper identity.

import { difference } from "../../../model/state.js";
import { checkThreads } from "../proc/check.js";
import { markUnknown } from "../proc/namespace.js";
import { type Task, Tasks } from "../proc/tasks.js";
import { capset, setFsId, setGroups } from "../rules/calls.js";
import { onOtherThreads } from "./every-thread.js";
import { readFlags, writeFlags } from "./flags.js";
import { loadHandler } from "./handler.js";

function restoreNewThreads(tasks: Tasks, old: readonly Task[]): void {
  const count = tasks.count();
  if (tasks.list(count) === old && old.length === count) return;
  const oldKeys = new Set(old.map(({ key }) => key));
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
  // An old thread can get a new mark, and may be one that takes no signal. So one that is right already is left alone.
  const needsNothing = ({ tid, key }: Task): boolean => {
    if (oldKeys.has(key)) return true;
    const thread = tasks.read(tid);
    return thread !== undefined && !difference(thread.state, wanted);
  };
  onOtherThreads(
    tasks,
    calls.flatMap(({ raw }) => (raw ? [raw] : [])),
    needsNothing,
  );
  checkThreads(tasks, ({ state }, { key }) => (oldKeys.has(key) ? undefined : difference(state, wanted)));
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
