// The identity that the preload gives a whole run. It is no scope, so scopes work on top of it.
import type { CredentialError } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { ordinaryMode } from "../operations/inspect.js";
import { restoreStart, unwind } from "../operations/scopes/stack.js";
import { system } from "../system/index.js";
import { conditions } from "../transition/guards.js";
import { type Outcome, transition } from "../transition/transition.js";
import { enterHome, type Home } from "./home.js";
import {
  checkCheckoutReadable,
  checkOwner,
  chooseOrdinary,
  mayBePrivileged,
  type Ordinary,
} from "./ordinary.js";

export const run = slot<{ baseline?: (Outcome & { readonly home: Home }) | undefined }>(
  "test run",
  () => ({}),
);

function switchTo({ action, identity, target }: Ordinary): Outcome {
  const { beforeTests, limitForTests } = system().rules;
  // Under --isolate, a file that fails to load leaves the switch in place, and only the kernel remembers.
  const enter = (): Outcome =>
    transition({
      action,
      target: (start) => target(beforeTests(start), false),
      scope: "enter",
      regain: true,
    });
  try {
    return enter();
  } catch (error) {
    const mayHelp = (error as CredentialError).code === "ERR_UNSUPPORTED" && !identity?.uid;
    if (!mayHelp || !limitForTests(system().readState())) throw error;
    transition({ action, target: (start) => limitForTests(start) ?? start, regain: true });
    return enter();
  }
}

export function enterBaseline(): void {
  if (run().baseline || !mayBePrivileged()) return;
  conditions().allowForeignThreads = true;
  const ordinary = chooseOrdinary();
  const outcome = switchTo(ordinary);
  checkOwner(ordinary);
  checkCheckoutReadable(ordinary);
  run().baseline = {
    ...outcome,
    start: system().rules.beforeTests(outcome.start),
    home: enterHome(ordinary.identity),
  };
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
