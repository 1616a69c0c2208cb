// Changes every thread, through libc where that will do and otherwise by a broadcast, and reads each back.

import { mismatch } from "../../../model/errors.js";
import { difference, hasUnknownId, holdsId, type State } from "../../../model/state.js";
import { checked } from "../../libc/library.js";
import type { SessionOptions } from "../../system.js";
import { NOROOT, PR_GET_SECUREBITS } from "../constants.js";
import { checkThreads } from "../proc/check.js";
import { findForeign } from "../proc/foreign.js";
import { readSecurebits, shareCapabilities } from "../proc/getters.js";
import { asShown, markUnknown } from "../proc/namespace.js";
import type { Tasks } from "../proc/tasks.js";
import type { LinuxCall, LinuxState } from "../rules/calls.js";
import { missingCapability } from "../rules/obstacles.js";
import type { LinuxStep } from "../rules/plan.js";
import { Broadcast } from "./broadcast.js";
import type { Threads } from "./calling-thread.js";
import { canLoadHandler, loadHandler } from "./handler.js";

export class AllThreads implements Threads {
  readonly #tasks: Tasks;
  readonly #isScope: boolean;
  readonly #foreign: ReturnType<typeof findForeign> | undefined;
  readonly #broadcast: Broadcast;
  #useLibc = true;
  /** Whether the threads were seen to agree, and only libc has changed them since. */
  #areAlike = false;
  #securebitsMatter = false;

  constructor(tasks: Tasks, { scope, allowForeignThreads }: SessionOptions) {
    this.#tasks = tasks;
    this.#isScope = scope !== undefined;
    this.#foreign = allowForeignThreads ? findForeign(tasks) : undefined;
    this.#broadcast = new Broadcast(tasks, this.#foreign?.tids ?? []);
  }

  read(): LinuxState {
    this.#broadcast.reset();
    return markUnknown({ ...this.#tasks.readCaller().state, securebits: readSecurebits() });
  }

  prepare(start: LinuxState, steps: readonly LinuxStep[]): void {
    // A scope relies on this bit even if it doesn't set it.
    this.#securebitsMatter = this.#isScope && (start.securebits & NOROOT) !== 0 && holdsId(start.uid, 0);
    if (steps.length === 0) return;
    if (steps.some(({ call }) => !call.forProcess)) loadHandler();
    if (hasUnknownId(start)) this.#broadcast.requireSuccess();
    // libc lets each thread run between two calls, as root if a scope nests, and passes over threads in silence.
    this.#useLibc = !((this.#isScope || hasUnknownId(start)) && canLoadHandler());
    // A scope can be undone, so unless libc is involved, a quick check will do beforehand.
    const isQuick = this.#isScope && !this.#useLibc && shareCapabilities(this.#tasks.list());
    if (!isQuick) this.#expect(start);
    this.#areAlike = true;
  }

  run(call: LinuxCall): void {
    if (call.forProcess && (this.#useLibc || !call.raw)) {
      this.#broadcast.flush();
      if (!this.#areAlike) this.#checkSameAnswer(call);
      checked(call.name, call.forProcess());
    } else {
      this.#areAlike = false;
      this.#securebitsMatter ||= call.setsSecurebits === true;
      this.#broadcast.run(call);
    }
  }

  verify(wanted: LinuxState): void {
    this.#areAlike = false;
    this.#broadcast.flush();
    this.#expect(wanted);
    const securebits = readSecurebits();
    if (securebits !== wanted.securebits) {
      throw mismatch("the calling thread", `securebits ${securebits} instead of ${wanted.securebits}`);
    }
    if (this.#securebitsMatter) this.#broadcast.expect("securebits", PR_GET_SECUREBITS, securebits);
  }

  #expect(wanted: State): void {
    const shown = asShown(wanted);
    this.#check((state) => difference(state, shown));
  }

  #check(problem: (state: State) => string | undefined): void {
    checkThreads(this.#tasks, (thread) =>
      this.#foreign?.includes(thread) ? undefined : problem(thread.state),
    );
  }

  // libc kills the process if the kernel allows a call on one thread and refuses it on another.
  #checkSameAnswer(call: LinuxCall): void {
    const caller = missingCapability(call, this.#tasks.readCaller().state);
    this.#check((state) =>
      missingCapability(call, state) === caller
        ? undefined
        : `other privileges for ${call.name} than the calling thread`,
    );
  }
}
