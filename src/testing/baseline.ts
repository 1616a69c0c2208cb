// The identity that the preload gives a whole run. It is no scope, so scopes work on top of it.

import type { CredentialError } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { DUMPABLE, type State } from "../model/state.js";
import { ordinaryMode } from "../operations/inspect.js";
import { restoreStart, unwind } from "../operations/scopes/stack.js";
import { system } from "../system/index.js";
import { support } from "../system/test-support.js";
import { conditions } from "../transition/guards.js";
import { type Outcome, transition } from "../transition/transition.js";
import { checkOwner, checkReadable, noteReadOnly } from "./access.js";
import { removeOnBail } from "./bail.js";
import { prepareCheckout, readSetting } from "./checkout.js";
import { workingDirectory } from "./files.js";
import { enterHome, type Home } from "./home.js";
import { recall, remember } from "./notes.js";
import { mayBePrivileged, type Ordinary } from "./ordinary.js";
import { forReports, reserveReports } from "./reports.js";

type Baseline = Outcome & { readonly home: Home; cancelBail(): void };

export const run = slot<{ baseline?: Baseline | undefined }>("test run", () => ({}));

// Under --isolate each file has new globals, and finds the process as the file before it left it.
function recallState(): State | undefined {
  const text = recall("STATE");
  return text && JSON.parse(text, (_, value) => (typeof value === "string" ? BigInt(value) : value));
}

/** The state that the process started in, unless it has dropped something for good since. */
function firstState(now: State): State {
  const first = recallState();
  return first?.permitted === now.permitted ? first : now;
}

function switchTo({ action, identity, target }: Ordinary): Outcome {
  const enter = (): Outcome =>
    // An ordinary user's process is dumpable, which opens /proc/self to it.
    transition({
      action,
      target: (now) => target(firstState(now), false),
      scope: "enter",
      regain: true,
      dumpable: DUMPABLE,
    });
  try {
    return enter();
  } catch (error) {
    // Where uid 0 can't give up its capabilities for a while, as in gVisor, it gives up the worst of them for good.
    const { limitForTests } = support();
    const mayHelp = (error as CredentialError).code === "ERR_UNSUPPORTED" && !identity?.uid;
    if (!mayHelp || !limitForTests(system().readState())) throw error;
    transition({ action, target: (start) => limitForTests(start) ?? start, regain: true });
    return enter();
  }
}

/** Returns who the tests run as, if this call made the switch. */
export function enterBaseline(): Ordinary | undefined {
  if (run().baseline || !mayBePrivileged()) return undefined;
  // This names the cause if libc can't be opened.
  system().readIds();
  conditions().allowForeignThreads = true;
  const earlier = recallState();
  if (earlier) support().markKnown(earlier);
  const ordinary = prepareCheckout();
  support().sharePipesBothWays();
  const folder = workingDirectory();
  const outcome = switchTo(ordinary);
  const start = firstState(outcome.start);
  remember(
    "STATE",
    JSON.stringify(start, (_, value) => (typeof value === "bigint" ? `${value}` : value)),
  );
  checkOwner(ordinary);
  checkReadable(ordinary, folder);
  if (!earlier && !ordinary.isNamed && readSetting() === "0" && support().shouldSwitchUser(start))
    noteReadOnly(ordinary);
  const home = enterHome(ordinary.identity);
  run().baseline = { ...outcome, start, home, cancelBail: removeOnBail(home.temporary) };
  ordinaryMode().isOn = true;
  if (!earlier && ordinary.identity?.uid) reserveReports();
  return ordinary;
}

export function leaveBaseline(): void {
  const { baseline } = run();
  // After a drop for good there is nothing to go back to.
  if (!baseline || !mayBePrivileged()) return;
  unwind(0);
  // HOME and its kin are not restored, so that a hook that still runs can't reach into root's home.
  baseline.home.remove();
  baseline.cancelBail();
  run().baseline = ordinaryMode().isOn = undefined;
  // Bun writes its reports after this. With filesystem IDs they can be the user's, wherever they go.
  try {
    system().require("filesystem IDs");
    restoreStart({ ...baseline, start: forReports(baseline.start, baseline.end) });
  } catch (error) {
    if ((error as CredentialError).code !== "ERR_UNSUPPORTED") throw error;
    restoreStart(baseline);
  }
}
