// Makes calls on the calling thread at once, and later repeats them on the others, all in one interruption.

import { mismatch, refusal } from "../../../model/errors.js";
import { difference } from "../../../model/state.js";
import { syscall } from "../libc.js";
import type { Task, Tasks } from "../proc/tasks.js";
import type { LinuxCall, RawCall } from "../rules/calls.js";
import { runOnCaller } from "./calling-thread.js";
import { type Answer, onOtherThreads } from "./every-thread.js";
import { loadHandler } from "./handler.js";

export type Question = [option: number, a?: number, b?: number];

export class Broadcast {
  readonly #tasks: Tasks;
  /** Not signalled: foreign threads, and those that never answered, so that a rollback doesn't wait for them. */
  readonly #skip: Set<string>;
  #pending: RawCall[] = [];
  #isFirstRound = true;
  /** By number, since a doubt about a thread must not excuse it. */
  #mustSucceed: readonly number[] = [];

  constructor(tasks: Tasks, skip: Iterable<string>) {
    this.#tasks = tasks;
    this.#skip = new Set(skip);
  }

  /** Forgets the calls that the other threads have yet to make. */
  reset(): void {
    this.#pending = [];
    this.#mustSucceed = [];
  }

  /** For unknown IDs, which read the same before and after: only a call's success shows that they are gone. */
  requireSuccess(): void {
    this.#mustSucceed = this.#tasks.list().map(({ tid }) => tid);
  }

  run(call: LinuxCall): void {
    loadHandler();
    this.#pending.push(runOnCaller(call));
  }

  flush(): void {
    if (this.#pending.length === 0) return;
    const tasks = this.#tasks;
    // A thread that misses the first round is still as it was. One that misses a later round is not.
    const onSilent = this.#isFirstRound ? ({ key }: Task) => this.#skip.add(key) : undefined;
    this.#isFirstRound = false;
    for (const { task, result, syscall: name } of onOtherThreads(
      tasks,
      this.#pending.splice(0),
      ({ key }) => this.#skip.has(key),
      onSilent,
    )) {
      const { tid } = task;
      // A thread that began with the new identity is refused too, and that does no harm.
      const thread = result < 0 && tasks.read(tid);
      if (thread && (this.#mustSucceed.includes(tid) || difference(thread.state, tasks.readCaller().state))) {
        throw refusal(name, -result, `failed on ${tasks.describe(tid)}`);
      }
    }
  }

  /** The other threads' answers to a prctl that reads what /proc doesn't show. */
  ask(...question: Question): Answer[] {
    const answers = onOtherThreads(this.#tasks, [["prctl", ...question]], ({ key }) => this.#skip.has(key));
    for (const { task, result } of answers)
      if (result < 0) throw refusal("prctl", -result, `failed on ${this.#tasks.describe(task.tid)}`);
    return answers;
  }

  expect(what: string, wanted: number, ...question: Question): void {
    const check = (tid: number, answer: number): void => {
      if (answer !== wanted)
        throw mismatch(this.#tasks.describe(tid), `${what} ${answer} instead of ${wanted}`);
    };
    check(this.#tasks.caller, syscall("prctl", ...question));
    for (const { task, result } of this.ask(...question)) check(task.tid, result);
  }
}
