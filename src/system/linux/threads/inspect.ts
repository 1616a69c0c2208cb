// Reads every thread for `inspectThreads`, and asks each for what /proc doesn't show.

import { bitsOf } from "../../../model/capabilities.js";
import { unsupported } from "../../../model/errors.js";
import type { State } from "../../../model/state.js";
import type { ThreadState } from "../../system.js";
import { PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, PR_GET_NO_NEW_PRIVS } from "../abi/constants.js";
import { syscall } from "../abi/syscalls.js";
import { hasFeature } from "../read/features.js";
import { nameOf, showsField } from "../read/status.js";
import { type Task, type Tasks, withTasks } from "../read/thread-list.js";
import { OtherThreads, type Question } from "./other-threads.js";

type Seen = ThreadState & { readonly task: Task };

/** Adds each thread's answer to its state. A thread with no answer has ended since, and is left out. */
function withAnswers(
  tasks: Tasks,
  threads: readonly Seen[],
  question: Question,
  add: (state: State, answer: number) => State,
): Seen[] {
  if (!Bun.isMainThread)
    throw unsupported("On this kernel each thread has to be asked, which only the main thread can do.");
  const answers = new Map(
    new OtherThreads(tasks, []).ask(question).map(({ task, result }) => [task, result]),
  );
  return threads.flatMap((thread) => {
    const answer = thread.tid === tasks.caller ? syscall("prctl", ...question) : answers.get(thread.task);
    return answer === undefined ? [] : { ...thread, state: add(thread.state, answer) };
  });
}

function readAll(tasks: Tasks): ThreadState[] {
  const caller = tasks.readCaller();
  let threads = tasks.snapshot(
    (thread, task): Seen => ({ tid: task.tid, task, name: nameOf(thread), state: thread.state }),
  );
  if (!showsField(caller, "NoNewPrivs"))
    threads = withAnswers(tasks, threads, [PR_GET_NO_NEW_PRIVS], (state, isOn) => ({
      ...state,
      noNewPrivs: isOn === 1,
    }));
  if (showsField(caller, "CapAmb") || !hasFeature("ambient capabilities")) return threads;

  // Only a capability that is both permitted and inheritable can be ambient.
  const candidates = threads.reduce((mask, { state }) => mask | (state.permitted & state.inheritable), 0n);
  for (const bit of bitsOf(candidates)) {
    threads = withAnswers(tasks, threads, [PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, bit], (state, isSet) => ({
      ...state,
      ambient: state.ambient | (BigInt(isSet) << BigInt(bit)),
    }));
  }
  return threads;
}

/** Oldest first. */
export function readThreads(): ThreadState[] {
  return withTasks(readAll).reverse();
}
