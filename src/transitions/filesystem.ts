import { type GroupOptions, type Identity, type Resolved, resolve, type User } from "../accounts/identity.js";
import { FS_CAPABILITIES, setFsId } from "../linux/calls.js";
import { watchNewcomers } from "../linux/newcomers.js";
import { type CredentialError, invalid } from "../model/errors.js";
import type { State } from "../model/state.js";
import { isThenable, kindOf, runThenEnd } from "./body.js";
import { attempt, conflict } from "./failure.js";
import { memory } from "./memory.js";
import { findShared, keyOf, restore } from "./scope-stack.js";
import { groupsFor } from "./targets.js";
import { checkMayChange, transition } from "./transition.js";

function asynchronous(body: unknown): CredentialError {
  const cure =
    "It is asynchronous, and only synchronous calls run as the user. Use openSync, then stream the descriptor.";
  return invalid("body", body, cure);
}

function runSynchronous(body: () => unknown): unknown {
  const result = body();
  if (!isThenable(result)) return result;
  // Nobody can await it now. Its own `then` is left alone, as that would start a lazy one.
  if (result instanceof Promise) Promise.prototype.then.call(result, undefined, () => {});
  throw asynchronous(body);
}

function borrowed(start: State, identity: Resolved): State {
  const end = setFsId("uid", identity.uid).effect(start);
  const effective = identity.uid === 0 ? end.effective : end.effective & ~FS_CAPABILITIES;
  return { ...end, gid: { ...end.gid, fs: identity.gid }, groups: groupsFor(start, identity), effective };
}

/**
 * Runs a synchronous `body` with the filesystem IDs and groups of `user`, on the calling thread alone. Per
 * request, open the file inside and stream the descriptor outside. It doesn't cover `access`, asynchronous
 * I/O or children. If restoring fails, that error is thrown, with the body's own as its `cause`.
 */
export function withFilesystemUser<T>(
  user: User | Identity,
  body: () => T &
    ([Extract<T, PromiseLike<unknown>>] extends [never] ? unknown : 0 extends 1 & T ? unknown : never),
  options: GroupOptions = {},
): T {
  const identity = resolve(user, options);
  if (kindOf(body) === "AsyncFunction") throw asynchronous(body);
  const action = `use files as ${identity.label}`;
  checkMayChange(action);
  const state = memory();
  const key = keyOf(identity);
  const target = (start: State): State => borrowed(start, identity);
  if (state.filesystemUser === key) {
    // The outer body may have changed the IDs by other means, so this one is checked too.
    transition({ action, target, regain: true, callerOnly: true });
    return runSynchronous(body) as T;
  }
  if (state.filesystemUser)
    throw conflict(action, "withFilesystemUser can't nest another identity. Call them in turn.");
  findShared(action, key);

  const putRight = attempt(action, watchNewcomers);
  const borrowAndRun = (): unknown => {
    const outcome = transition({ action, target, scope: "enter", regain: true, callerOnly: true });
    state.filesystemUser = key;
    return runThenEnd(
      () => runSynchronous(body),
      () => {
        state.filesystemUser = undefined;
        restore(outcome, true);
      },
    );
  };
  return runThenEnd(borrowAndRun, () =>
    attempt("restore the threads that started meanwhile", putRight, false),
  ) as T;
}
