// Makes calls on the calling thread at once, and later repeats them on the others, all in one interruption.

import { mismatch, refusal } from "../../../model/errors.js";
import { difference } from "../../../model/state.js";
import { syscall } from "../libc.js";
import type { Tasks } from "../proc/tasks.js";
import type { LinuxCall, RawCall } from "../rules/calls.js";
import { runOnCaller } from "./calling-thread.js";
import { onOtherThreads } from "./every-thread.js";
import { loadHandler } from "./handler.js";

export type Question = [option: number, a?: number, b?: number];

export class Broadcast {
  readonly #tasks: Tasks;
  /** Not signalled: foreign threads, and those that never answered, so that a rollback doesn't wait for them. */
  readonly #skip: Set<number>;
  #pending: RawCall[] = [];
  #isFirstRound = true;
  #mustSucceed: readonly number[] = [];

  constructor(tasks: Tasks, skip: Iterable<number>) {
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
    this.#mustSucceed = this.#tasks.list();
  }

  run(call: LinuxCall): void {
    loadHandler();
    this.#pending.push(runOnCaller(call));
  }

  flush(): void {
    if (this.#pending.length === 0) return;
    const tasks = this.#tasks;
    // A thread that misses the first round is still as it was. One that misses a later round is not.
    const onSilent = this.#isFirstRound ? (tid: number) => this.#skip.add(tid) : undefined;
    this.#isFirstRound = false;
    for (const [tid, { result, syscall: name }] of onOtherThreads(
      tasks,
      this.#pending.splice(0),
      this.#skip,
      onSilent,
    )) {
      // A thread that began with the new identity is refused too, and that does no harm.
      const thread = result < 0 && tasks.read(tid);
      if (thread && (this.#mustSucceed.includes(tid) || difference(thread.state, tasks.readCaller().state))) {
        throw refusal(name, -result, `failed on ${tasks.describe(tid)}`);
      }
    }
  }

  /** Each thread's answer to a prctl that reads what /proc doesn't show, the calling thread's included. */
  ask(...question: Question): Map<number, number> {
    const answers = new Map([[this.#tasks.caller, syscall("prctl", ...question)]]);
    for (const [tid, { result }] of onOtherThreads(this.#tasks, [["prctl", ...question]], this.#skip)) {
      if (result < 0) throw refusal("prctl", -result, `failed on ${this.#tasks.describe(tid)}`);
      answers.set(tid, result);
    }
    return answers;
  }

  expect(what: string, wanted: number, ...question: Question): void {
    for (const [tid, answer] of this.ask(...question)) {
      if (answer !== wanted)
        throw mismatch(this.#tasks.describe(tid), `${what} ${answer} instead of ${wanted}`);
    }
  }
}
