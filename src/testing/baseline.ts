// The identity that the preload gives a whole run. It is no scope, so scopes work on top of it.

import { slot } from "../model/slot.js";
import type { State } from "../model/state.js";
import { ordinaryMode } from "../operations/inspect.js";
import { restoreStart, unwind } from "../operations/scopes/stack.js";
import { system } from "../system/index.js";
import { conditions } from "../transition/guards.js";
import { type Outcome, transition } from "../transition/transition.js";
import { enterHome, type Home } from "./home.js";
import { checkCheckoutReadable, checkOwner, chooseOrdinary, mayBePrivileged } from "./ordinary.js";

export const run = slot<{ baseline?: (Outcome & { readonly home: Home }) | undefined }>(
  "test run",
  () => ({}),
);

export function enterBaseline(): void {
  if (run().baseline || !mayBePrivileged()) return;
  conditions().allowForeignThreads = true;
  const ordinary = chooseOrdinary();
  // Under --isolate, a file that fails to load leaves the switch in place, and only the kernel remembers.
  const { beforeTests } = system().rules;
  const target = (start: State): State => ordinary.target(beforeTests(start), false);
  const outcome = transition({ action: ordinary.action, target, scope: "enter", regain: true });
  checkOwner(ordinary);
  checkCheckoutReadable(ordinary);
  run().baseline = { ...outcome, start: beforeTests(outcome.start), home: enterHome(ordinary.identity) };
  ordinaryMode().isOn = true;
}

export function leaveBaseline(): void {
  const { baseline } = run();
  // After a drop for good there is nothing to go back to.
  if (!baseline || !mayBePrivileged()) return;
  unwind(0);
  // The variables stay: no hook may ever find root's HOME there.
  baseline.home.remove();
  run().baseline = ordinaryMode().isOn = undefined;
  restoreStart(baseline);
}
