// Reads every thread for `inspectThreads`, and asks each for what /proc doesn't show.

import { bitsOf } from "../../../model/capabilities.js";
import { unsupported } from "../../../model/errors.js";
import type { ThreadState } from "../../system.js";
import { PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, PR_GET_NO_NEW_PRIVS } from "../constants.js";
import { hasFeature } from "../proc/features.js";
import { nameOf, showsField, type Thread } from "../proc/status.js";
import { type Tasks, withTasks } from "../proc/tasks.js";
import { Broadcast, type Question } from "./broadcast.js";

function readAll(tasks: Tasks): ThreadState[] {
  const caller = tasks.readCaller();
  const ask = (...question: Question): Map<number, number> => {
    if (Bun.isMainThread) return new Broadcast(tasks, []).ask(...question);
    throw unsupported("On this kernel each thread has to be asked, which only the main thread can do.");
  };
  const threads = tasks.snapshot();
  const noNewPrivs = showsField(caller, "NoNewPrivs") ? undefined : ask(PR_GET_NO_NEW_PRIVS);
  const hidesAmbient = !showsField(caller, "CapAmb") && hasFeature("ambient capabilities");
  const candidates = hidesAmbient
    ? threads.reduce((mask, { state }) => mask | (state.permitted & state.inheritable), 0n)
    : 0n;
  const ambient = bitsOf(candidates).map(
    (bit) => [BigInt(bit), ask(PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, bit)] as const,
  );

  // A thread with no answer has ended since.
  const answered = ({ tid }: Thread): boolean =>
    [noNewPrivs, ...ambient.map(([, answers]) => answers)].every((answers) => answers?.has(tid) ?? true);
  return threads.filter(answered).map((thread) => {
    const { tid, state } = thread;
    const asked = {
      noNewPrivs: state.noNewPrivs || noNewPrivs?.get(tid) === 1,
      ambient: ambient.reduce(
        (mask, [bit, answers]) => mask | (BigInt(answers.get(tid) ?? 0) << bit),
        state.ambient,
      ),
    };
    return { tid, name: nameOf(thread), state: { ...state, ...asked } };
  });
}

/** Oldest first. */
export function readThreads(): ThreadState[] {
  return withTasks(readAll).reverse();
}
