// Wrappers that give one test an identity of its own.

import type { User } from "../accounts/identity.js";
import type { Identity } from "../model/accounts.js";
import { CredentialError, checkKeys } from "../model/errors.js";
import type { State } from "../model/state.js";
import { ordinaryMode } from "../operations/inspect.js";
import { scopes } from "../operations/scopes/stack.js";
import { support, testSupport } from "../system/test-support.js";
import { checkOwner } from "./access.js";
import { run } from "./baseline.js";
import { enterHome, lendStartUpVariables } from "./home.js";
import { chooseNamed, chooseOrdinary, mayBePrivileged } from "./ordinary.js";
import { patchHome } from "./patches.js";
import { type Body, wrap } from "./wrap.js";

/** Options of `unprivileged`. */
export type UnprivilegedOptions = {
  /** Who to run as. Default: BUN_PRIVILEGES_USER, or else the owner of the working directory. */
  readonly user?: User | Identity | undefined;
};

/**
 * Runs a test body as the owner of the working directory, or where that is root, as uid 0 with no
 * capabilities. In a process without privileges, or on another system, it changes nothing.
 */
export function unprivileged<F extends Body>(body: F, options: UnprivilegedOptions = {}): F {
  checkKeys("option", options, ["user"]);
  return wrap(body, () => {
    if (!mayBePrivileged()) return undefined;
    const { baseline } = run();
    // The preload chose already, and a test may have changed directory since.
    if (baseline && options.user === undefined && ordinaryMode().isOn && scopes().switches.length === 0) {
      return {
        action: "run a test unprivileged",
        isOrdinary: true,
        target: () => baseline.end,
        setUp: () => () => {},
      };
    }
    const chosen = options.user === undefined ? chooseOrdinary("test") : chooseNamed(options.user);
    const { action, identity, target } = chosen;
    support().sharePipesBothWays();
    const setUp = (): (() => void) => {
      checkOwner(chosen);
      if (identity?.uid) patchHome();
      const home = enterHome(identity);
      return () => {
        home.restoreVariables();
        home.remove();
      };
    };
    return { action, isOrdinary: true, target, setUp };
  });
}

/**
 * Runs a test body with the privilege that the preload took away. Without the preload, a privileged process stays as it is.
 * The test fails where there is no privilege to get back.
 */
export function privileged<F extends Body>(body: F): F {
  return wrap(body, () => {
    const action = "run a privileged test";
    const { baseline } = run();
    const { switches } = scopes();
    const found = testSupport;
    const start: State | undefined = baseline?.start ?? switches[0]?.start;
    if (!found && process.geteuid?.() === 0) return undefined;
    if (!found?.isEffective(start ?? found.system.readState())) {
      const message = `Cannot ${action}: the process has no privilege to get back. Run the suite as root, or skip this test elsewhere.`;
      throw new CredentialError(found ? "EPERM" : "ERR_UNSUPPORTED", message);
    }
    return { action, isOrdinary: false, target: (now) => start ?? now, setUp: lendStartUpVariables };
  });
}
