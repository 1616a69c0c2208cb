// Chooses who tests run as: the owner of the working directory, or where that is root, uid 0 with no capabilities.

import { accessSync, constants, statSync } from "node:fs";
import { resolve, type User } from "../accounts/identity.js";
import { lookupUser } from "../accounts/lookup.js";
import type { Identity, Resolved } from "../model/accounts.js";
import { CredentialError, quote } from "../model/errors.js";
import type { State } from "../model/state.js";
import { asUser } from "../operations/scopes/scopes.js";
import { findSystem, system } from "../system/index.js";

/** Who tests run as. Without an `identity`, the IDs stay. */
export type Ordinary = {
  readonly action: string;
  readonly identity: Resolved | undefined;
  /** The identity is that of the working directory's owner. */
  readonly isOwner: boolean;
  target(start: State, isNested: boolean): State;
};

/** Whether there is anything for the test helpers to do. */
export function mayBePrivileged(): boolean {
  return (findSystem()?.readPrivilege() ?? "none") !== "none";
}

function owner(): Resolved | undefined {
  const { uid, gid } = statSync(".");
  if (uid === 0 || !system().rules.shouldSwitchUser(system().readState())) return undefined;
  return resolve(uid, lookupUser(uid) ? {} : { group: gid });
}

function named(user: User | Identity): Resolved | undefined {
  const identity = resolve(user, {});
  const { uid, gid } = system().readState();
  // Root stays as it is, groups and all: a rootless container couldn't set them.
  return identity.uid === 0 && uid.effective === 0 && identity.gid === gid.effective ? undefined : identity;
}

export function chooseOrdinary(
  user: User | Identity | undefined = process.env["BUN_PRIVILEGES_USER"],
): Ordinary {
  const identity = user === undefined ? owner() : named(user);
  return {
    action: `run tests ${identity ? `as ${identity.label}` : "without capabilities"}`,
    identity,
    isOwner: user === undefined,
    target(start, isNested) {
      const { rules } = system();
      return rules.forTests(start, identity && asUser(start, identity, isNested));
    },
  };
}

/** Call it as the test user. An owner that the user namespace doesn't map reads as nobody. */
export function checkOwner({ action, identity, isOwner }: Ordinary): void {
  if (!isOwner || !identity || !system().hidesOwner(".", identity.uid)) return;
  const message = `Cannot ${action}: this user namespace doesn't map the owner of ${quote(process.cwd())}. Name a user.`;
  throw new CredentialError("EINVAL", message);
}

/** Otherwise the runner would fail to load the next test file, with no word of why. */
export function checkCheckoutReadable({ action }: Ordinary): void {
  try {
    accessSync(process.cwd(), constants.R_OK | constants.X_OK);
  } catch (cause) {
    const message =
      `Cannot ${action}: that user can't read ${quote(process.cwd())}. ` +
      "Open it and the folders above it to that user, or name another in BUN_PRIVILEGES_USER.";
    throw new CredentialError("EACCES", message, { cause });
  }
}
