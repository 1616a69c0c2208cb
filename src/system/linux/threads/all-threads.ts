// Changes every thread, through libc where that will do and otherwise by a broadcast, and reads each back.

import { bitsOf } from "../../../model/capabilities.js";
import { mismatch } from "../../../model/errors.js";
import { difference, hasUnknownId, holdsId, type State } from "../../../model/state.js";
import { checked } from "../../libc/library.js";
import type { SessionOptions } from "../../system.js";
import {
  KEEP_CAPS,
  NOROOT,
  PR_CAP_AMBIENT,
  PR_CAP_AMBIENT_IS_SET,
  PR_GET_KEEPCAPS,
  PR_GET_NO_NEW_PRIVS,
  PR_GET_SECUREBITS,
} from "../constants.js";
import { checkThreads } from "../proc/check.js";
import { hasFeature } from "../proc/features.js";
import { type Foreign, findForeign } from "../proc/foreign.js";
import { askAmbient, readSecurebits, shareCapabilities } from "../proc/getters.js";
import { asShown, markUnknown } from "../proc/namespace.js";
import { showsField } from "../proc/status.js";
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
  readonly #foreign: Foreign | undefined;
  readonly #broadcast: Broadcast;
  #useLibc = true;
  /** Whether the threads were seen to agree, and only libc has changed them since. */
  #areAlike = false;
  /** What the threads have to be asked for, if /proc doesn't show it. */
  readonly #toAsk = new Set<LinuxCall["sets"]>();
  #shows = { ambient: true, noNewPrivs: true };

  constructor(tasks: Tasks, { scope, allowForeignThreads }: SessionOptions) {
    this.#tasks = tasks;
    this.#isScope = scope !== undefined;
    this.#foreign = allowForeignThreads ? findForeign(tasks) : undefined;
    this.#broadcast = new Broadcast(tasks, this.#foreign?.keys ?? []);
  }

  read(): LinuxState {
    this.#broadcast.reset();
    const caller = this.#tasks.readCaller();
    this.#shows = { ambient: showsField(caller, "CapAmb"), noNewPrivs: showsField(caller, "NoNewPrivs") };
    // A hidden no_new_privs stays false, so that the call is made wherever it is wanted.
    const ambient = this.#shows.ambient ? caller.state.ambient : (askAmbient(caller.state) ?? 0n);
    return markUnknown({ ...caller.state, ambient, securebits: readSecurebits() });
  }

  prepare(start: LinuxState, steps: readonly LinuxStep[]): void {
    // A scope relies on this bit even if it doesn't set it.
    if (this.#isScope && start.securebits & NOROOT && holdsId(start.uid, 0)) this.#toAsk.add("securebits");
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
      this.#broadcast.run(call);
      this.#toAsk.add(call.sets);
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
    this.#askForHidden(wanted);
  }

  #askForHidden({ securebits, noNewPrivs, ambient, permitted, inheritable }: LinuxState): void {
    const broadcast = this.#broadcast;
    if (this.#toAsk.has("securebits")) {
      if (hasFeature("securebits")) broadcast.expect("securebits", securebits, PR_GET_SECUREBITS);
      else broadcast.expect("KEEP_CAPS", securebits & KEEP_CAPS ? 1 : 0, PR_GET_KEEPCAPS);
    }
    if (!this.#shows.noNewPrivs && this.#toAsk.has("no_new_privs")) {
      broadcast.expect("no_new_privs", Number(noNewPrivs), PR_GET_NO_NEW_PRIVS);
    }
    if (this.#shows.ambient || !hasFeature("ambient capabilities")) return;
    for (const bit of bitsOf(permitted & inheritable)) {
      const isSet = Number((ambient >> BigInt(bit)) & 1n);
      broadcast.expect(`ambient bit ${bit} at`, isSet, PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, bit);
    }
  }

  #expect(wanted: State): void {
    const { ambient, noNewPrivs } = this.#shows;
    const shown = {
      ...asShown(wanted),
      ambient: ambient ? wanted.ambient : 0n,
      noNewPrivs: noNewPrivs && wanted.noNewPrivs,
    };
    this.#check((state) => difference(state, shown));
  }

  #check(problem: (state: State) => string | undefined): void {
    checkThreads(this.#tasks, (thread, task) =>
      this.#foreign?.includes(thread, task) ? undefined : problem(thread.state),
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
