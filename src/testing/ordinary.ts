// Chooses who tests run as: the owner of the working directory, or where that is root, uid 0 with no capabilities.

import { resolve, type User } from "../accounts/identity.js";
import { lookupUser } from "../accounts/lookup.js";
import type { Identity, Resolved } from "../model/accounts.js";
import { CredentialError, quote } from "../model/errors.js";
import { holdsId, type State } from "../model/state.js";
import { asUser } from "../operations/scopes/scopes.js";
import { system } from "../system/index.js";
import { support, testSupport } from "../system/test-support.js";
import { canAccess, constants, realPath, statSync } from "./files.js";

/** Who tests run as. Without an `identity`, the IDs stay. */
export type Ordinary = {
  readonly action: string;
  readonly identity: Resolved | undefined;
  /** The identity is that of the working directory's owner. */
  readonly isOwner: boolean;
  target(start: State, isNested: boolean): State;
};

const READ_AND_ENTER = constants.R_OK | constants.X_OK;

/** Whether there is anything for the test helpers to do. */
export function mayBePrivileged(): boolean {
  return (testSupport?.system.readPrivilege() ?? "none") !== "none";
}

export function workingDirectory(): string {
  return realPath(".") ?? ".";
}

function owner(needsRealUser: boolean): Resolved | undefined {
  const { uid, gid } = statSync(".");
  if (uid === 0 && !needsRealUser) return undefined;
  const state = system().readState();
  // If a real user is needed, root tries even without the capabilities, so that the error names them.
  if (!support().shouldSwitchUser(state) && !(needsRealUser && holdsId(state.uid, 0))) return undefined;
  if (uid !== 0) return resolve(uid, lookupUser(uid) ? {} : { group: gid });
  return resolve(lookupUser("nobody") ? "nobody" : "65534:65534", {});
}

function named(user: User | Identity): Resolved | undefined {
  const identity = resolve(user, {});
  if (identity.uid !== 0) return identity;
  const { uid, gid } = system().readState();
  // Root stays as it is, groups and all: a rootless container couldn't set them.
  return uid.effective === 0 && identity.gid === gid.effective ? undefined : identity;
}

/** With `needsRealUser`, nobody stands in for an owner who is root. */
export function chooseOrdinary(
  user: User | Identity | undefined = process.env["BUN_PRIVILEGES_USER"],
  needsRealUser = false,
): Ordinary {
  return user === undefined ? runningAs(owner(needsRealUser), true) : runningAs(named(user), false);
}

export function runningAs(identity: Resolved | undefined, isOwner: boolean): Ordinary {
  return {
    action: `run tests ${identity ? `as ${identity.label}` : "without capabilities"}`,
    identity,
    isOwner,
    target: (start, isNested) => support().forTests(start, identity && asUser(start, identity, isNested)),
  };
}

/** Call it as the test user. An owner that the user namespace doesn't map reads as nobody. */
export function checkOwner({ action, identity, isOwner }: Ordinary): void {
  if (!isOwner || !identity || !support().hidesOwner(".", identity.uid)) return;
  const message = `Cannot ${action}: this user namespace doesn't map the owner of ${quote(workingDirectory())}. Name a user.`;
  throw new CredentialError("EINVAL", message);
}

/** Call it as the test user. Otherwise the runner would fail to load the next test file, with no word of why. */
export function checkReadable({ action }: Ordinary, folder: string, mode = READ_AND_ENTER): void {
  if (canAccess(folder, mode)) return;
  const message =
    `Cannot ${action}: that user can't read ${quote(folder)}. ` +
    "Open it and the folders above it to that user, or name another in BUN_PRIVILEGES_USER.";
  throw new CredentialError("EACCES", message);
}
