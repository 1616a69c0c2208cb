// Gives threads that started during a change of the calling thread alone their proper identity.

import { difference } from "../../../model/state.js";
import { markUnknown } from "../read/namespace.js";
import type { Thread } from "../read/status.js";
import { type Task, Tasks } from "../read/thread-list.js";
import { capset, setFsId, setGroups, setIds } from "../rules/calls.js";
import { checkThreads } from "./check.js";
import { readFlags, writeFlags } from "./flags.js";
import { onOtherThreads } from "./signal/every-thread.js";
import { loadHandler } from "./signal/handler.js";

function restoreNewThreads(tasks: Tasks, old: readonly Task[], withRealUid: boolean): void {
  // `list` gives the very array that `wholeList` gave only if no thread has started or ended since.
  const areSameThreads = tasks.list() === old;
  if (areSameThreads) return;
  const oldTasks = new Set(old);
  const wanted = tasks.readCaller().state;
  const flags = readFlags();
  // A thread may have begun at any step of the caller's change, and these calls lead back from each of them.
  // An unknown ID was never changed, and the kernel ignores or refuses UNKNOWN_ID.
  const { uid, gid, groups } = markUnknown(wanted);
  const calls = [
    // Only where it is needed, since a seccomp filter may kill on this call.
    ...(withRealUid ? [setIds("uid", uid)] : []),
    capset({ ...wanted, effective: wanted.permitted }),
    setGroups(groups),
    setFsId("gid", gid.fs),
    setFsId("uid", uid.fs),
    capset(wanted),
  ];
  // A new thread that is right already is left alone, since it may be one that takes no signal.
  const needsNothing = (task: Task): boolean => {
    if (oldTasks.has(task)) return true;
    const thread = tasks.read(task.tid);
    return thread !== undefined && !difference(thread.state, wanted);
  };
  const rawCalls = calls.flatMap(({ raw }) => (raw ? [raw] : []));
  const findProblem = ({ state }: Thread, task: Task): string | undefined =>
    oldTasks.has(task) ? undefined : difference(state, wanted);
  onOtherThreads(tasks, rawCalls, { skip: needsNothing });
  // A thread that is left alone may have started after that call's last count, and so made up for one that its list missed.
  if (tasks.snapshot(findProblem).some(Boolean)) {
    onOtherThreads(tasks, rawCalls, { skip: needsNothing });
    checkThreads(tasks, findProblem);
  }
  writeFlags(flags);
}

/**
 * A new thread inherits what the calling thread has borrowed. Call this before borrowing, and what it returns
 * after giving back: that makes each thread that started in between match the caller again.
 * `withRealUid` says that the real uid was borrowed too.
 */
export function watchNewThreads(): (withRealUid: boolean) => void {
  // If there is no `cc`, refuse now, before any thread can inherit anything.
  loadHandler();
  const tasks = new Tasks();
  try {
    const old = tasks.wholeList();
    return (withRealUid) => {
      try {
        restoreNewThreads(tasks, old, withRealUid);
      } finally {
        tasks.close();
      }
    };
  } catch (error) {
    tasks.close();
    throw error;
  }
}
