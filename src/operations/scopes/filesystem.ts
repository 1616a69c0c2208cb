// withFilesystemUser: the one-thread scope around a caller's body, with the guards that such a body needs.

import { type GroupOptions, resolve, type User } from "../../accounts/identity.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { type CredentialError, invalid } from "../../model/errors.js";
import { system } from "../../system/index.js";
import { checkCaller } from "../../transition/guards.js";
import { checkRoomToChange } from "../../transition/stack-room.js";
import { checkBody, isThenable } from "./callback.js";
import { withoutChildren } from "./children.js";
import { borrow } from "./one-thread.js";
import { checkEveryPart } from "./result/one-request.js";

function asynchronous(body: unknown): CredentialError {
  const cure =
    "It is asynchronous, and only synchronous calls run as the user. Use openSync, then stream the descriptor. " +
    "In the place of Bun.$, start the program outside the scope, with spawnAs.";
  return invalid("body", body, cure);
}

function runSynchronous(body: () => unknown): unknown {
  const result = body();
  if (!isThenable(result)) return checkEveryPart(result);
  // Nobody can await it now. Its own `then` is left alone, as that would start a lazy one.
  if (result instanceof Promise) Promise.prototype.then.call(result, undefined, () => {});
  throw asynchronous(body);
}

/** withFilesystemUser, once its arguments have been checked. */
export function runAsFilesystemUser(action: string, identity: Resolved, body: () => unknown): unknown {
  checkRoomToChange();
  checkCaller(action);
  return withoutChildren(action, () => borrow(action, identity, () => runSynchronous(body)));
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
  return runAsFilesystemUser(`use files as ${identity.label}`, identity, body) as T;
}
