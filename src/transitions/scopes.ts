import { type GroupOptions, type Identity, resolve, type User } from "../accounts/identity.js";
import { libc } from "../linux/libc.js";
import { Credentials } from "../model/credentials.js";
import { kindOf, runThenEnd } from "./body.js";
import { memory } from "./memory.js";
import { enter, type Hold, keyOf, leave, runInside } from "./scope-stack.js";
import { asUser, withoutCapabilities } from "./targets.js";

/** An open `actAs`. Declare it with `using`, or call `restore`. */
export type Scope = {
  /** The identity inside the scope. */
  readonly credentials: Credentials;
  /** Ends the scope and returns the identity now. A switch that other scopes share ends with the last of them. */
  restore(): Credentials;
  [Symbol.dispose](): void;
};

function enterAs(user: User | Identity, options: GroupOptions): Hold {
  const identity = resolve(user, options);
  return enter(`act as ${identity.label}`, keyOf(identity), (start, isNested) =>
    asUser(start, identity, isNested),
  );
}

function runScope(hold: Hold, body: () => unknown): unknown {
  return runThenEnd(
    () => runInside(hold, body),
    () => leave(hold),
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
    if (failed && !memory().switches.includes(hold.switch)) throw failed;
    try {
      leave(hold);
      failed = undefined;
    } catch (error) {
      failed = error;
      throw error;
    }
    return Credentials.current();
  };
  return Object.freeze({
    credentials: new Credentials(hold.switch.shown),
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
  libc();
  kindOf(body);
  const hold = enterAs(user, options);
  return runScope(hold, () => body(new Credentials(hold.switch.shown)));
}

/** Runs `body` with the same IDs but no capability in effect, on any thread or in any child, until it settles. */
export function withoutPrivileges<T>(body: () => PromiseLike<T>): Promise<T>;
/** Runs `body` with the same IDs but no capability in effect, on any thread or in any child. Uid 0 needs CAP_SETPCAP. */
export function withoutPrivileges<T>(body: () => T): T;
export function withoutPrivileges(body: () => unknown): unknown {
  libc();
  kindOf(body);
  return runScope(enter("give up privileges", "no capabilities", withoutCapabilities), body);
}
