// Becomes the user that the options name.

import type { Identity, UserAccount } from "../index.js";
import * as library from "../index.js";
import { mayBeRoot, sharePipesOneWay, toLatin1 } from "../system/command-support.js";
import { checkPaths, give } from "./chown.js";
import { VARIABLES } from "./given.js";
import { hintForUser } from "./hints.js";
import type { Options } from "./options.js";
import { say, sentences } from "./report.js";
import { findSuspects, refuseGifts, refuseSuspects } from "./trust.js";

/** Whether the process is root, may be, or could make itself root. */
export function mustSwitch(): boolean {
  if (process.getuid?.() === 0 || process.geteuid?.() === 0) return true;
  if (!library.isPrivileged()) return false;
  if (library.currentCapabilities().permitted.includes("CAP_SETUID")) return true;
  return mayBeRoot();
}

function identityOf({ user, puid, pgid, addGroups }: Options): Identity {
  if (puid === undefined && pgid === undefined) return library.resolveIdentity(user, { addGroups });
  const named = library.resolveIdentity(user);
  const gid = pgid ?? named.gid;
  const groups = named.groups.map((group) => (group === named.gid ? gid : group));
  return library.resolveIdentity({ uid: puid ?? named.uid, gid, groups }, { addGroups });
}

function drop(identity: Identity, { capabilities }: Options): void {
  const kept = capabilities.filter((name) => library.currentCapabilities().permitted.includes(name));
  const keeping = { keepCapabilities: kept, inheritCapabilities: kept.length > 0 };
  // The exec ends an emulator's threads.
  library.dropPrivileges(identity, {
    ...keeping,
    env: false,
    allowForeignThreads: true,
    exitOnFailure: false,
  });
  const lacking = capabilities.filter((name) => !kept.includes(name));
  if (lacking.length > 0) say(`Root lacks ${lacking.join(" and ")}, so the command will too.`);
}

// Root's own groups stay unless another gid is named, since a container may not allow any change of them.
function beRoot({ gid, groups }: Identity): void {
  if (gid !== process.getgid?.()) {
    library.setGroups(groups);
    library.setGroupIds({ real: gid, effective: gid, saved: gid });
  }
  if (process.getuid?.() !== 0) library.setUserIds({ real: 0, effective: 0, saved: 0 });
  say("uid 0 was asked for, so the command runs as root, and no privilege is dropped.");
}

function requireIdentity(options: Options): Identity {
  try {
    return identityOf(options);
  } catch (error) {
    if (error instanceof library.CredentialError && error.code === "ERR_UNKNOWN_USER")
      error.message = sentences(error.message, hintForUser(options.user));
    throw error;
  }
}

function variablesOf(account: UserAccount | undefined): string[] {
  const names = account ? [`USER=${account.name}`, `LOGNAME=${account.name}`] : [];
  const others = VARIABLES.filter((entry) => !/^(HOME|USER|LOGNAME)=/.test(entry));
  return others.concat([`HOME=${account?.home || "/"}`, ...names].map(toLatin1));
}

/** Returns the variables for COMMAND. */
export function switchUser(options: Options): string[] {
  const identity = requireIdentity(options);
  const account = library.lookupUser(options.user.split(":")[0] as string);
  if (identity.uid === 0) beRoot(identity);
  else {
    const gifts = checkPaths(options.chown, identity);
    if (!options.trustsUser) refuseGifts(gifts, identity.uid);
    give(gifts, identity);
    const suspects = options.trustsUser ? [] : findSuspects(identity.uid);
    sharePipesOneWay();
    drop(identity, options);
    refuseSuspects(suspects, identity.uid);
  }
  return variablesOf(account);
}
