// The parts of a thread's state that /proc doesn't show, so that each thread has to be asked.
// Securebits are always hidden. Older kernels and gVisor also hide no_new_privs or the ambient set.

import { bitsOf } from "../../../model/capabilities.js";
import { mismatch } from "../../../model/errors.js";
import type { State } from "../../../model/state.js";
import {
  KEEP_CAPS,
  PR_CAP_AMBIENT,
  PR_CAP_AMBIENT_IS_SET,
  PR_GET_KEEPCAPS,
  PR_GET_NO_NEW_PRIVS,
  PR_GET_SECUREBITS,
} from "../abi/constants.js";
import { syscall } from "../abi/syscalls.js";
import { askAmbient, type LinuxState, readSecurebits } from "../read/caller.js";
import { hasFeature } from "../read/features.js";
import { asShown } from "../read/namespace.js";
import { showsField } from "../read/status.js";
import type { Tasks } from "../read/thread-list.js";
import type { LinuxCall } from "../rules/calls.js";
import type { OtherThreads, Question } from "./other-threads.js";

export class HiddenState {
  readonly #tasks: Tasks;
  readonly #others: OtherThreads;
  /** What the transition has set or relies on. Asking costs a signal to each thread, so the rest isn't asked for. */
  readonly #atStake = new Set<LinuxCall["sets"]>();
  #shows = { ambient: true, noNewPrivs: true };

  constructor(tasks: Tasks, others: OtherThreads) {
    this.#tasks = tasks;
    this.#others = others;
  }

  /** The calling thread's state. A hidden no_new_privs reads as off, so that the call is made wherever it is wanted. */
  readCaller(): LinuxState {
    const caller = this.#tasks.readCaller();
    this.#shows = { ambient: showsField(caller, "CapAmb"), noNewPrivs: showsField(caller, "NoNewPrivs") };
    const ambient = this.#shows.ambient ? caller.state.ambient : (askAmbient(caller.state) ?? 0n);
    return { ...caller.state, ambient, securebits: readSecurebits() };
  }

  /** `state` as /proc would show it. */
  inProc(state: State): State {
    const { ambient, noNewPrivs } = this.#shows;
    return {
      ...asShown(state),
      ambient: ambient ? state.ambient : 0n,
      noNewPrivs: noNewPrivs && state.noNewPrivs,
    };
  }

  willVerify(part: LinuxCall["sets"]): void {
    this.#atStake.add(part);
  }

  verify(wanted: LinuxState): void {
    this.#verifySecurebits(wanted.securebits);
    if (!this.#shows.noNewPrivs && this.#atStake.has("no_new_privs"))
      this.#expect("no_new_privs", Number(wanted.noNewPrivs), [PR_GET_NO_NEW_PRIVS]);
    if (!this.#shows.ambient && hasFeature("ambient capabilities")) this.#verifyAmbient(wanted);
  }

  #verifySecurebits(wanted: number): void {
    const own = readSecurebits();
    if (own !== wanted) throw mismatch("the calling thread", `securebits ${own} instead of ${wanted}`);
    if (!this.#atStake.has("securebits")) return;
    if (hasFeature("securebits")) this.#expect("securebits", wanted, [PR_GET_SECUREBITS]);
    else this.#expect("KEEP_CAPS", wanted & KEEP_CAPS ? 1 : 0, [PR_GET_KEEPCAPS]);
  }

  // Only a capability that is both permitted and inheritable can be ambient.
  #verifyAmbient({ ambient, permitted, inheritable }: State): void {
    for (const bit of bitsOf(permitted & inheritable)) {
      const isSet = Number((ambient >> BigInt(bit)) & 1n);
      this.#expect(`ambient bit ${bit} at`, isSet, [PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, bit]);
    }
  }

  #expect(what: string, wanted: number, question: Question): void {
    const check = (tid: number, answer: number): void => {
      if (answer !== wanted)
        throw mismatch(this.#tasks.describe(tid), `${what} ${answer} instead of ${wanted}`);
    };
    check(this.#tasks.caller, syscall("prctl", ...question));
    for (const { task, result } of this.#others.ask(question)) check(task.tid, result);
  }
}
