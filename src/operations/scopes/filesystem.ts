// withFilesystemUser, the scope that changes the calling thread alone.

import { type GroupOptions, resolve, type User } from "../../accounts/identity.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { type CredentialError, invalid } from "../../model/errors.js";
import type { State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { attempt, conflict } from "../../transition/failure.js";
import { checkCaller, conditions } from "../../transition/guards.js";
import { transition } from "../../transition/transition.js";
import { checkBody, isThenable, runThenEnd } from "./callback.js";
import { withoutChildren } from "./children.js";
import { checkEveryPart } from "./result/one-request.js";
import { findShared, keyOf, restoreStart } from "./stack.js";

function asynchronous(body: unknown): CredentialError {
  const cure =
    "It is asynchronous, and only synchronous calls run as the user. Use openSync, then stream the descriptor.";
  return invalid("body", body, cure);
}

function runSynchronous(body: () => unknown): unknown {
  const result = body();
  if (!isThenable(result)) return checkEveryPart(result);
  // Nobody can await it now. Its own `then` is left alone, as that would start a lazy one.
  if (result instanceof Promise) Promise.prototype.then.call(result, undefined, () => {});
  throw asynchronous(body);
}

function asFilesystemUser(start: State, identity: Resolved): State {
  const end = system().rules.withFsId(start, "uid", identity.uid);
  const effective = identity.uid === 0 ? end.effective : 0n;
  return {
    ...end,
    gid: { ...end.gid, fs: identity.gid },
    groups: system().rules.groupsFor(start, identity),
    effective,
  };
}

/**
 * Runs a synchronous `body` with the filesystem IDs and groups of `user`, on the calling thread alone. Per
 * request, open the file inside and stream the descriptor outside. Unless the uid is 0, no capability is in
 * effect. It doesn't cover `access` or asynchronous I/O. `Bun.spawn` and `node:child_process` start nothing
 * meanwhile, and a result that isn't known to be safe, such as a `Bun.file(path)`, is refused.
 * If restoring fails, that error is thrown, with the body's own as its `cause`.
 */
export function withFilesystemUser<T>(
  user: User | Identity,
  body: () => T &
    ([Extract<T, PromiseLike<unknown>>] extends [never] ? unknown : 0 extends 1 & T ? unknown : never),
  options: GroupOptions = {},
): T {
  system().require("filesystem IDs");
  const identity = resolve(user, options);
  if (checkBody(body) === "AsyncFunction") throw asynchronous(body);
  const action = `use files as ${identity.label}`;
  checkCaller(action);
  const state = conditions();
  const key = keyOf(identity);
  const target = (start: State): State => asFilesystemUser(start, identity);
  if (state.borrowed === key) {
    // The outer body may have changed the IDs by other means, so this one is checked too.
    transition({ action, target, regain: true, callerOnly: true });
    return runSynchronous(body) as T;
  }
  if (state.borrowed)
    throw conflict(action, "withFilesystemUser can't nest another identity. Call them in turn.");
  findShared(action, key);

  const restoreNewThreads = attempt(action, system().watchNewThreads);
  const borrowAndRun = (): unknown => {
    const outcome = transition({ action, target, scope: "enter", regain: true, callerOnly: true });
    state.borrowed = key;
    return runThenEnd(
      () => runSynchronous(body),
      () => {
        state.borrowed = undefined;
        restoreStart(outcome, true);
      },
    );
  };
  return runThenEnd(
    () => withoutChildren(action, borrowAndRun),
    () => attempt("restore the threads that started meanwhile", restoreNewThreads, false),
  ) as T;
}
