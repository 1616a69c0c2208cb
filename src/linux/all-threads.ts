import { difference, hasUnknownId, holdsId, type State, type ThreadState } from "../model/state.js";
import type { Call } from "./calls.js";
import { checkThreads, mismatch } from "./check.js";
import { NOROOT, PR_GET_SECUREBITS } from "./constants.js";
import { onOtherThreads, type RawCall } from "./every-thread.js";
import { findForeign } from "./foreign.js";
import { canLoadHandler, loadHandler } from "./handler.js";
import { checked, refusal } from "./libc.js";
import { asShown, markUnknown } from "./namespace.js";
import { lacking } from "./obstacles.js";
import { type Reach, runOnCaller } from "./reach.js";
import { readSecurebits, shareCapabilities } from "./self.js";
import type { Tasks } from "./tasks.js";

/** Every thread of the process, but for foreign ones if they are allowed. */
export class AllThreads implements Reach {
  readonly #tasks: Tasks;
  readonly #foreign: ReturnType<typeof findForeign> | undefined;
  /** Not signalled: foreign threads, and those that never answered, so that a rollback doesn't wait for them. */
  readonly #skip: Set<number>;
  /** Made on the calling thread, and still due on the others. */
  #due: RawCall[] = [];
  #useLibc = true;
  #hasSignalled = false;
  #agreed = false;
  #setsSecurebits = false;
  /** Threads whose unknown IDs read the same before and after, so that only their answers count. */
  #mustSucceed: readonly number[] = [];

  constructor(tasks: Tasks, allowForeign: boolean) {
    this.#tasks = tasks;
    this.#foreign = allowForeign ? findForeign(tasks) : undefined;
    this.#skip = new Set(this.#foreign?.tids);
  }

  read(): State {
    this.#due = [];
    this.#mustSucceed = [];
    return markUnknown({ ...this.#tasks.readCaller().state, securebits: readSecurebits() });
  }

  prepare(start: State, calls: readonly Call[], isScope: boolean): void {
    // Otherwise the calling thread's securebits would pass for those of all.
    this.#setsSecurebits = isScope && (start.securebits & NOROOT) !== 0 && holdsId(start.uid, 0);
    if (calls.length === 0) return;
    if (hasUnknownId(start)) this.#mustSucceed = this.#tasks.list();
    if (calls.some((call) => !call.spread)) loadHandler();
    // libc interrupts each thread once a call, and lets it run in between: as root, if a scope nests.
    this.#useLibc = !((isScope || hasUnknownId(start)) && canLoadHandler());
    // A scope can be undone, so unless libc is involved, the quick check will do beforehand.
    if (this.#useLibc || !isScope || !shareCapabilities(this.#tasks.list()))
      this.#check((state) => difference(state, asShown(start)));
    this.#agreed = true;
  }

  run(call: Call): void {
    if (call.spread && (this.#useLibc || !call.raw)) {
      this.#catchUp();
      if (!this.#agreed) this.#checkSameAnswer(call);
      checked(call.name, call.spread());
    } else {
      loadHandler();
      this.#agreed = false;
      this.#setsSecurebits ||= call.setsSecurebits === true;
      this.#due.push(runOnCaller(call));
    }
  }

  verify(wanted: State): void {
    this.#agreed = false;
    this.#catchUp();
    this.#check((state) => difference(state, asShown(wanted)));
    // /proc doesn't show securebits, so each thread is asked.
    const answers = this.#setsSecurebits
      ? onOtherThreads(this.#tasks, [["prctl", PR_GET_SECUREBITS]], this.#skip)
      : [];
    for (const [tid, { result }] of [
      [this.#tasks.caller, { result: readSecurebits() }] as const,
      ...answers,
    ]) {
      if (result === wanted.securebits) continue;
      throw mismatch(this.#tasks.describe(tid), `securebits ${result} instead of ${wanted.securebits}`);
    }
  }

  #catchUp(): void {
    if (this.#due.length === 0) return;
    const tasks = this.#tasks;
    const isFirst = !this.#hasSignalled;
    this.#hasSignalled = true;
    const answers = onOtherThreads(
      tasks,
      this.#due.splice(0),
      this.#skip,
      (tid) => isFirst && this.#skip.add(tid),
    );
    for (const [tid, { result, syscall }] of answers) {
      // A thread that began with the new identity is refused too, and that does no harm.
      const thread = result < 0 && tasks.read(tid);
      if (thread && (this.#mustSucceed.includes(tid) || difference(thread.state, tasks.readCaller().state))) {
        throw refusal(syscall, -result, `failed on ${tasks.describe(tid)}`);
      }
    }
  }

  #check(problem: (state: ThreadState) => string | undefined): void {
    checkThreads(this.#tasks, (thread) =>
      this.#foreign?.includes(thread) ? undefined : problem(thread.state),
    );
  }

  // libc kills the process if the kernel allows a call on one thread and refuses it on another.
  #checkSameAnswer(call: Call): void {
    const caller = lacking(call, this.#tasks.readCaller().state);
    this.#check((state) =>
      lacking(call, state) === caller
        ? undefined
        : `other privileges for ${call.name} than the calling thread`,
    );
  }
}
