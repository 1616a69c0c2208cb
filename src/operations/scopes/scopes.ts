// The scopes that change the whole process: actAs, withUser and withoutPrivileges.
/// <reference lib="esnext.disposable" preserve="true" />
import { Credentials } from "../../accounts/credentials.js";
import { type GroupOptions, resolve, type User } from "../../accounts/identity.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { unsupported } from "../../model/errors.js";
import { allIds, holdsId, type State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { credentialsAfter } from "../../transition/transition.js";
import { ordinaryMode } from "../inspect.js";
import { checkBody, runThenEnd } from "./callback.js";
import { checkWhenSettled } from "./result/whole-process.js";
import { enterScope, type Hold, keyOf, leaveScope, runInside, scopes } from "./stack.js";

/** An open `actAs`. Declare it with `using`, or call `restore`. */
export type Scope = {
  /** The identity inside the scope. */
  readonly credentials: Credentials;
  /** Ends the scope and returns the identity now. A switch that other scopes share ends with the last of them. */
  restore(): Credentials;
  [Symbol.dispose](): void;
};

/** A scope's state. The real IDs change too, or a shell would go back to them. */
export function asUser(start: State, identity: Resolved, isNested: boolean): State {
  const wasRoot = holdsId(start.uid, 0);
  // The test helpers hide that it was.
  if (identity.uid === 0 && !wasRoot && !ordinaryMode().isOn) {
    throw unsupported(
      "a process that wasn't root loses its capabilities on the way back from uid 0. Start it as root.",
    );
  }
  const { rules } = system();
  const saved = isNested ? "saved" : "effective";
  return rules.withoutPrivileges({
    ...start,
    uid: { ...allIds(identity.uid), saved: wasRoot ? 0 : start.uid[saved] },
    gid: { ...allIds(identity.gid), saved: start.gid[saved] },
    groups: rules.groupsFor(start, identity),
  });
}

function enterAs(user: User | Identity, options: GroupOptions): Hold {
  const identity = resolve(user, options);
  return enterScope(`act as ${identity.label}`, keyOf(identity), (start, isNested) =>
    asUser(start, identity, isNested),
  );
}

function runScope(hold: Hold, body: () => unknown): unknown {
  return runThenEnd(
    () => checkWhenSettled(runInside(hold, body)),
    () => leaveScope(hold),
  );
}

/**
 * Makes the whole process, and its children, `user` until the scope is restored. It is for start-up code,
 * scripts and tests, and is no security boundary. On failure it goes back where it can, and throws.
 */
export function actAs(user: User | Identity, options: GroupOptions = {}): Scope {
  const hold = enterAs(user, options);
  let failed: unknown;
  const restore = (): Credentials => {
    // A second call must not pass for a success.
    if (failed && !scopes().switches.includes(hold.switch)) throw failed;
    try {
      leaveScope(hold);
      failed = undefined;
    } catch (error) {
      failed = error;
      throw error;
    }
    return Credentials.current();
  };
  return Object.freeze({
    credentials: credentialsAfter(hold.switch),
    restore,
    [Symbol.dispose]: restore,
  });
}

/**
 * Runs `body` with the whole process, and its children, as `user`, until its promise settles. Unrelated work
 * runs as that user meanwhile. If restoring fails, that error is thrown, with the body's own as its `cause`.
 */
export function withUser<T>(
  user: User | Identity,
  body: (credentials: Credentials) => PromiseLike<T>,
  options?: GroupOptions,
): Promise<T>;
/** Runs `body` with the whole process, and its children, as `user`. Restores when it returns or throws. */
export function withUser<T>(
  user: User | Identity,
  body: (credentials: Credentials) => T,
  options?: GroupOptions,
): T;
export function withUser(
  user: User | Identity,
  body: (credentials: Credentials) => unknown,
  options: GroupOptions = {},
): unknown {
  system();
  checkBody(body);
  const hold = enterAs(user, options);
  return runScope(hold, () => body(credentialsAfter(hold.switch)));
}

/** Runs `body` with the same IDs but no capability in effect, on any thread or in any child, until it settles. */
export function withoutPrivileges<T>(body: () => PromiseLike<T>): Promise<T>;
/** Runs `body` with the same IDs but no capability in effect, on any thread or in any child. Uid 0 needs CAP_SETPCAP. */
export function withoutPrivileges<T>(body: () => T): T;
export function withoutPrivileges(body: () => unknown): unknown {
  system().require("capabilities");
  checkBody(body);
  return runScope(
    enterScope("give up privileges", "no capabilities", system().rules.withoutPrivileges),
    body,
  );
}
