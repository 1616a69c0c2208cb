// The rule: run as the owner of the working directory; where that is root, stay uid 0 with no capabilities.
import { accessSync, closeSync, constants, openSync, statSync } from "node:fs";
import { type Identity, type Resolved, resolve, type User } from "../accounts/identity.js";
import { lookupUser } from "../accounts/lookup.js";
import { O_NOATIME, ORDINARY_SECUREBITS } from "../linux/constants.js";
import { isSupported } from "../linux/libc.js";
import { isAmbiguous, markUnknown } from "../linux/namespace.js";
import { capget, hasUnmappedUid, readCapabilities, readIds, readSecurebits } from "../linux/self.js";
import { maskOf } from "../model/capabilities.js";
import { CredentialError, quote } from "../model/errors.js";
import { holdsId, type State } from "../model/state.js";
import { asUser, isPowerless, withoutCapabilities } from "../transitions/targets.js";

/** Who tests run as. Without an `identity`, the IDs stay. */
export type Ordinary = {
  readonly action: string;
  readonly identity: Resolved | undefined;
  /** The identity is that of the working directory's owner. */
  readonly isOwner: boolean;
  target(start: State, isNested: boolean): State;
};

export function currentState(): State {
  return { ...markUnknown(readIds()), ...readCapabilities(), securebits: readSecurebits() };
}

/** Whether there is anything for the test helpers to do. */
export function mayBePrivileged(): boolean {
  return isSupported() && (holdsId(readIds().uid, 0) || capget().permitted !== 0n || hasUnmappedUid());
}

function owner(): Resolved | undefined {
  const { uid, gid } = statSync(".");
  const state = currentState();
  // A process that can't switch, and has no root's powers to fear, stays who it is.
  const stays = !(state.permitted & maskOf("CAP_SETUID")) && (isPowerless(state) || !holdsId(state.uid, 0));
  return uid === 0 || stays ? undefined : resolve(uid, lookupUser(uid) ? {} : { group: gid });
}

function named(user: User | Identity): Resolved | undefined {
  const identity = resolve(user, {});
  const { uid, gid } = currentState();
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
      const end = identity ? asUser(start, identity, isNested) : withoutCapabilities(start);
      const isDisarmedRoot = end.uid.effective === 0 && end.securebits !== start.securebits;
      return isDisarmedRoot ? { ...end, securebits: end.securebits | ORDINARY_SECUREBITS } : end;
    },
  };
}

/** Call it as the test user. An owner that the user namespace doesn't map reads as nobody. */
export function checkOwner({ action, identity, isOwner }: Ordinary): void {
  if (!isOwner || !identity || !isAmbiguous("uid", identity.uid)) return;
  try {
    // Only a file's owner may pass this flag.
    closeSync(openSync(".", O_NOATIME));
  } catch (cause) {
    const message = `Cannot ${action}: this user namespace doesn't map the owner of ${quote(process.cwd())}. Name a user.`;
    throw new CredentialError("EINVAL", message, { cause });
  }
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
