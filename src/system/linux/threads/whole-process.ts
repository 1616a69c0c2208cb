// Changes every thread of the process, and reads each back.
//
// A call reaches the other threads in one of two ways:
// - By libc, which spreads setgroups, setresgid and setresuid to its threads before it returns. A plain drop needs no more.
// - By signal. The calling thread makes the call now, and it is queued. The other threads repeat the whole queue in one
//   every-thread call (signal/), just before the next of libc's calls or the read-back, so they keep the plan's order.
//
// libc kills the process if the kernel allows a call on one thread and refuses it on another. So before libc is used,
// the threads are always known to agree: from `prepare` at first, and by a new look after anything else has touched them.

import { succeeds } from "../../../model/errors.js";
import { difference, hasUnknownId, holdsId, type State } from "../../../model/state.js";
import { checked } from "../../libc/library.js";
import type { SessionOptions } from "../../system.js";
import { NOROOT } from "../abi/constants.js";
import { type LinuxState, shareCapabilities } from "../read/caller.js";
import { markUnknown } from "../read/namespace.js";
import type { Tasks } from "../read/thread-list.js";
import type { LinuxCall } from "../rules/calls.js";
import { missingCapability } from "../rules/obstacles.js";
import type { LinuxStep } from "../rules/plan.js";
import { runOnCaller, type Threads } from "./calling-thread.js";
import { checkThreads } from "./check.js";
import { type Foreign, findForeign } from "./foreign.js";
import { HiddenState } from "./hidden.js";
import { OtherThreads } from "./other-threads.js";
import { loadHandler } from "./signal/handler.js";

export class WholeProcess implements Threads {
  readonly #tasks: Tasks;
  readonly #options: SessionOptions;
  readonly #foreign: Foreign | undefined;
  readonly #others: OtherThreads;
  readonly #hidden: HiddenState;
  /** Whether even the calls that libc could spread go by signal. */
  #avoidsLibc = false;
  /** Whether the threads were seen to agree, and only libc has changed them since. */
  #isSafeForLibc = false;

  constructor(tasks: Tasks, options: SessionOptions) {
    this.#tasks = tasks;
    this.#options = options;
    this.#foreign = options.allowForeignThreads ? findForeign(tasks) : undefined;
    this.#others = new OtherThreads(tasks, this.#foreign?.tasks ?? []);
    this.#hidden = new HiddenState(tasks, this.#others);
  }

  /** A rollback starts here too, and plans anew from what it finds. */
  read(): LinuxState {
    this.#others.reset();
    return markUnknown(this.#hidden.readCaller());
  }

  prepare(start: LinuxState, steps: readonly LinuxStep[]): void {
    const isScope = this.#options.scope !== undefined;
    // A scope relies on this bit even if it doesn't set it.
    if (isScope && start.securebits & NOROOT && holdsId(start.uid, 0)) this.#hidden.willVerify("securebits");
    if (steps.length === 0) return;
    if (steps.some(({ call }) => !call.forProcess)) loadHandler();
    if (hasUnknownId(start)) this.#others.requireSuccess();
    // libc lets threads run between two calls, which in a nested scope is as root. And it doesn't say on which threads
    // a call succeeded, which is all that can be known of an unknown ID.
    this.#avoidsLibc = (isScope || hasUnknownId(start)) && succeeds(loadHandler);
    // A scope can be undone, and is read back in full. So without libc, it is enough that the capabilities agree.
    if (isScope && this.#avoidsLibc && shareCapabilities(this.#tasks.list())) return;
    this.#expect(start);
    this.#isSafeForLibc = true;
  }

  run(call: LinuxCall): void {
    // chroot has no form for one thread.
    if (call.forProcess && !(this.#avoidsLibc && call.raw)) this.#runByLibc(call, call.forProcess);
    else this.#runBySignal(call);
  }

  verify(wanted: LinuxState): void {
    // If this fails, the rollback meets threads that may differ.
    this.#isSafeForLibc = false;
    this.#others.flush();
    this.#expect(wanted);
    this.#hidden.verify(wanted);
  }

  #runByLibc(call: LinuxCall, forProcess: () => number): void {
    this.#others.flush();
    if (!this.#isSafeForLibc) this.#checkSameAnswer(call);
    checked(call.name, forProcess());
  }

  #runBySignal(call: LinuxCall): void {
    this.#isSafeForLibc = false;
    loadHandler();
    this.#others.queue(runOnCaller(call));
    this.#hidden.willVerify(call.sets);
  }

  #expect(wanted: State): void {
    const shown = this.#hidden.inProc(wanted);
    this.#check((state) => difference(state, shown));
  }

  #checkSameAnswer(call: LinuxCall): void {
    const caller = missingCapability(call, this.#tasks.readCaller().state);
    const problem = `other privileges for ${call.name} than the calling thread`;
    this.#check((state) => (missingCapability(call, state) === caller ? undefined : problem));
  }

  #check(findProblem: (state: State) => string | undefined): void {
    checkThreads(this.#tasks, (thread, task) =>
      this.#foreign?.includes(thread, task) ? undefined : findProblem(thread.state),
    );
  }
}
