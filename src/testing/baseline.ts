// The identity that the preload gives a whole run. It is no scope, so scopes work on top of it.
import { ORDINARY_SECUREBITS } from "../linux/constants.js";
import { capget } from "../linux/self.js";
import { allIds, type State } from "../model/state.js";
import { memory } from "../transitions/memory.js";
import { restore, unwind } from "../transitions/scope-stack.js";
import { transition } from "../transitions/transition.js";
import { enterHome } from "./home.js";
import { checkCheckoutReadable, checkOwner, chooseOrdinary, mayBePrivileged } from "./ordinary.js";

// Under --isolate, a file that fails to load leaves the switch in place, and only the kernel remembers.
function beforeSwitch(state: State): State {
  const isMarked = (state.securebits & ORDINARY_SECUREBITS) === ORDINARY_SECUREBITS;
  if (state.effective || !(isMarked || state.uid.saved !== state.uid.effective)) return state;
  return {
    ...state,
    uid: allIds(state.uid.saved),
    gid: allIds(state.gid.saved),
    groups: state.uid.saved === state.uid.effective ? state.groups : [],
    effective: state.permitted,
    securebits: isMarked && state.permitted ? state.securebits & ~ORDINARY_SECUREBITS : state.securebits,
  };
}

export function enterBaseline(): void {
  const shared = memory();
  if (shared.baseline || !mayBePrivileged()) return;
  shared.allowForeignThreads = true;
  const ordinary = chooseOrdinary();
  const target = (start: State): State => ordinary.target(beforeSwitch(start), false);
  const outcome = transition({ action: ordinary.action, target, scope: "enter", regain: true });
  checkOwner(ordinary);
  checkCheckoutReadable(ordinary);
  const home = enterHome(ordinary.identity);
  shared.baseline = { ...outcome, start: beforeSwitch(outcome.start), home };
  shared.ordinary = true;
}

export function leaveBaseline(): void {
  const shared = memory();
  const { baseline } = shared;
  // After a drop for good there is nothing to go back to.
  if (!baseline || !capget().permitted) return;
  unwind(0);
  // The variables stay: no hook may ever find root's HOME there.
  baseline.home.remove();
  shared.baseline = shared.ordinary = undefined;
  restore(baseline);
}
