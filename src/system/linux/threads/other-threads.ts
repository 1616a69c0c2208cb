// The other threads' part in one transition: they repeat the caller's calls, all in one interruption, and answer questions.

import { type CredentialError, refusal } from "../../../model/errors.js";
import { difference } from "../../../model/state.js";
import type { Task, Tasks } from "../read/thread-list.js";
import type { RawCall } from "../rules/calls.js";
import { type Answer, onOtherThreads } from "./signal/every-thread.js";

/** The arguments of a prctl that reads something. */
export type Question = [option: number, a?: number, b?: number];

export class OtherThreads {
  readonly #tasks: Tasks;
  /** Threads that get no signal: foreign ones, and silent ones, which a rollback mustn't wait for. */
  readonly #skipped: Set<Task>;
  #pending: RawCall[] = [];
  #hasFlushed = false;
  /** The threads on which a refusal counts, even if they then read as they should. */
  #mustSucceed: readonly Task[] = [];

  constructor(tasks: Tasks, foreign: Iterable<Task>) {
    this.#tasks = tasks;
    this.#skipped = new Set(foreign);
  }

  /** Forgets the calls that they have yet to make. */
  reset(): void {
    this.#pending = [];
    this.#mustSucceed = [];
  }

  /** For unknown IDs, which read the same before and after: only a call's success shows that they are gone. */
  requireSuccess(): void {
    this.#mustSucceed = this.#tasks.wholeList();
  }

  /** They make the call at the next `flush`. */
  queue(call: RawCall): void {
    this.#pending.push(call);
  }

  flush(): void {
    if (this.#pending.length === 0) return;
    // A thread that is silent the first time is still as it was, and needs no rollback. One that falls silent later does.
    const isFirst = !this.#hasFlushed;
    this.#hasFlushed = true;
    const answers = onOtherThreads(this.#tasks, this.#pending.splice(0), {
      skip: (task) => this.#skipped.has(task),
      onSilent: (task) => isFirst && this.#skipped.add(task),
    });
    for (const answer of answers)
      if (answer.result < 0 && this.#matters(answer.task)) throw this.#refusal(answer);
  }

  ask(question: Question): Answer[] {
    const answers = onOtherThreads(this.#tasks, [["prctl", ...question]], {
      skip: (task) => this.#skipped.has(task),
    });
    for (const answer of answers) if (answer.result < 0) throw this.#refusal(answer);
    return answers;
  }

  // Whether a refusal on this thread matters. One that began with the new identity is refused too, which does no harm.
  #matters(task: Task): boolean {
    const thread = this.#tasks.read(task.tid);
    if (!thread) return false;
    return (
      this.#mustSucceed.includes(task) ||
      difference(thread.state, this.#tasks.readCaller().state) !== undefined
    );
  }

  #refusal({ task, result, syscall }: Answer): CredentialError {
    return refusal(syscall, -result, `failed on ${this.#tasks.describe(task.tid)}`);
  }
}
