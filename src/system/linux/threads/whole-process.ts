// Changes every thread of the process, and reads each back.
//
// A call reaches the other threads in one of two ways. libc spreads changes of IDs and groups by itself, and a plain
// drop needs no more. All else is made on the calling thread, and repeated by the every-thread call (signal/).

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
  /** The way for the calls that libc could spread. `prepare` chooses it. */
  #route: "libc" | "signal" = "libc";
  /** Whether the threads were seen to agree, and only libc has changed them since. */
  #areAlike = false;

  constructor(tasks: Tasks, options: SessionOptions) {
    this.#tasks = tasks;
    this.#options = options;
    this.#foreign = options.allowForeignThreads ? findForeign(tasks) : undefined;
    this.#others = new OtherThreads(tasks, this.#foreign?.keys ?? []);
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
    if ((isScope || hasUnknownId(start)) && succeeds(loadHandler)) this.#route = "signal";
    // A scope can be undone and is read back in full, so unless libc is involved, a quick check will do beforehand.
    const isQuick = isScope && this.#route === "signal" && shareCapabilities(this.#tasks.list());
    if (!isQuick) this.#expect(start);
    this.#areAlike = true;
  }

  run(call: LinuxCall): void {
    // chroot has no form for one thread.
    if (call.forProcess && (this.#route === "libc" || !call.raw)) {
      this.#others.flush();
      if (!this.#areAlike) this.#checkSameAnswer(call);
      checked(call.name, call.forProcess());
    } else {
      this.#areAlike = false;
      loadHandler();
      this.#others.queue(runOnCaller(call));
      this.#hidden.willVerify(call.sets);
    }
  }

  verify(wanted: LinuxState): void {
    this.#areAlike = false;
    this.#others.flush();
    this.#expect(wanted);
    this.#hidden.verify(wanted);
  }

  #expect(wanted: State): void {
    const shown = this.#hidden.inProc(wanted);
    this.#check((state) => difference(state, shown));
  }

  // libc kills the process if the kernel allows a call on one thread and refuses it on another.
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
