// Chooses who tests run as.

import { inheritedGroups, resolve, resolveGroups, type User } from "../accounts/identity.js";
import { lookupUser } from "../accounts/lookup.js";
import type { Identity, Resolved } from "../model/accounts.js";
import { holdsId, type State, UNKNOWN_ID } from "../model/state.js";
import { asUser } from "../operations/scopes/scopes.js";
import { system } from "../system/index.js";
import type { Ownership } from "../system/test-seam.js";
import { support, testSupport } from "../system/test-support.js";
import { files, foldersAbove, workingDirectory } from "./files.js";

/** Who tests run as. Without an `identity`, the IDs stay. */
export type Ordinary = {
  readonly action: string;
  readonly identity: Resolved | undefined;
  /** Whether BUN_PRIVILEGES_USER or an option named the user. */
  readonly isNamed: boolean;
  target(start: State, isNested: boolean): State;
};

/** What the user is for: one wrapped test, a whole run, or a run that first gives it root's files. */
type Purpose = "test" | "run" | "give";

const S_IXGRP = 0o010;
const S_IXOTH = 0o001;

/** Whether there is anything for the test helpers to do. */
export function mayBePrivileged(): boolean {
  return (testSupport?.system.readPrivilege() ?? "none") !== "none";
}

/** The accounts whose home is `folder`, or is in it. NSS sources can't always be listed, but the owner's is found. */
export function findHomes(folder: string): { name: string; uid: number; home: string }[] {
  const listed = files()
    .read("/etc/passwd")
    .split("\n")
    .map((line) => {
      const [name = "", , uid, , , home = ""] = line.split(":");
      return { name, uid: Number(uid), home };
    });
  return [...listed, lookupUser(files().stat(folder)?.uid ?? 0) ?? []].flat().flatMap((account) => {
    const home = account.home.startsWith("/") && files().realPath(account.home);
    return home && `${home}/`.startsWith(`${folder}/`) ? { ...account, home } : [];
  });
}

/** Undefined for root. An owner with no account gets the file's gid. */
function ownerOf(file: Ownership | undefined): Resolved | undefined {
  return file?.uid ? resolve(file.uid, lookupUser(file.uid) ? {} : { group: file.gid }) : undefined;
}

/** The nearest folder above that is a user's, and that someone in `gids` can't enter. */
function findClosed(folder: string, gids: readonly number[]): Ownership | undefined {
  return foldersAbove(folder)
    .map(files().stat)
    .find((above) => above?.uid && !(above.mode & (gids.includes(above.gid) ? S_IXGRP : S_IXOTH)));
}

/** The choice that docs/testing.md describes, where no user is named. Undefined keeps the IDs. */
export function chooseUser(purpose: Purpose): Resolved | undefined {
  const top = files().stat(".");
  // A wrapped test has been loaded already, so it needs no way through the folders above.
  if (purpose === "test" && !top?.uid) return undefined;
  const state = system().readState();
  // If files are to be given, root tries even without the capabilities, so that the error names them.
  if (!support().shouldSwitchUser(state) && !(purpose === "give" && holdsId(state.uid, 0))) return undefined;
  if (top?.uid) return ownerOf(top);
  const folder = workingDirectory();
  if (purpose === "run") return ownerOf(findClosed(folder, [state.gid.effective, ...state.groups]));
  const resident = findHomes(folder).find(({ uid, home }) => uid && home === folder);
  const nobody = resolve(lookupUser("nobody") ? "nobody" : "65534:65534", {});
  return (
    ownerOf(files().stat("package.json")) ??
    (resident && resolve(resident.uid, {})) ??
    ownerOf(findClosed(folder, nobody.groups)) ??
    nobody
  );
}

function named(user: User | Identity): Resolved | undefined {
  const identity = resolve(user, {});
  if (identity.uid !== 0) return identity;
  const { uid, gid } = system().readState();
  // Root stays as it is, groups and all: a rootless container couldn't set them.
  return uid.effective === 0 && identity.gid === gid.effective ? undefined : identity;
}

/** `identity` with the groups that `start` was given, as by Docker's --group-add. */
export function withInheritedGroups(identity: Resolved, { uid, groups }: State): Resolved {
  // A third user's groups may be its own memberships. A group that the namespace doesn't map can't be set.
  if (![0, identity.uid].includes(uid.effective) || groups.includes(UNKNOWN_ID)) return identity;
  // Most runs have no such group, and need no lookup.
  if (groups.every((gid) => gid === 0)) return identity;
  return { ...identity, groups: resolveGroups([...identity.groups, ...inheritedGroups(groups)]) };
}

/** The run's own user: the one that BUN_PRIVILEGES_USER names, or else `chooseUser`'s. */
export function chooseOrdinary(purpose: Purpose): Ordinary {
  const user = process.env["BUN_PRIVILEGES_USER"];
  return user === undefined ? runningAs(chooseUser(purpose), false) : runningAs(named(user), true);
}

/** The user that one test names, who has only that user's groups. */
export function chooseNamed(user: User | Identity): Ordinary {
  return runningAs(named(user), true, (identity) => identity);
}

export function runningAs(
  identity: Resolved | undefined,
  isNamed: boolean,
  withGroups = withInheritedGroups,
): Ordinary {
  return {
    action: `run tests ${identity ? `as ${identity.label}` : "without capabilities"}`,
    identity,
    isNamed,
    target: (start, isNested) =>
      support().forTests(start, identity && asUser(start, withGroups(identity, start), isNested)),
  };
}
