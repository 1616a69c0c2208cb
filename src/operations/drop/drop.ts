// Gives up privilege for good.
import type { Credentials } from "../../accounts/credentials.js";
import { resolve, type User } from "../../accounts/identity.js";
import { lookupUser } from "../../accounts/lookup.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { invalid } from "../../model/errors.js";
import { allIds } from "../../model/state.js";
import { system } from "../../system/index.js";
import { credentialsAfter, transition } from "../../transition/transition.js";
import { setEnvironment, type Variables } from "../environment.js";
import { checkNoScope, forgetScopes } from "../scopes/stack.js";
import { exitIfUncaught } from "./fatal.js";
import { checkDropOptions, DROP_OPTIONS, type DropOptions } from "./options.js";

function environmentOf(identity: Resolved): Variables {
  const account = identity.account ?? lookupUser(identity.uid);
  return { HOME: account?.home || "/", USER: account?.name, LOGNAME: account?.name };
}

function drop(user: User | Identity, options: DropOptions): Credentials {
  const identity = resolve(user, options, DROP_OPTIONS);
  const kept = checkDropOptions(options);
  if (identity.uid === 0)
    throw invalid("user", user, "That is uid 0, so nothing would be dropped. Name another.");
  const action = `switch to ${identity.label}`;
  checkNoScope(action);
  // Before a chroot puts the accounts out of reach.
  const environment = options.env === false ? {} : environmentOf(identity);

  const { rules } = system();
  const outcome = transition({
    action,
    target: (start) => ({
      ...rules.permanentState(start, identity.uid, kept, options.inheritCapabilities ? kept : 0n),
      gid: allIds(identity.gid),
      groups: rules.groupsFor(start, identity),
      bounding: options.clearBoundingSet ? start.bounding & kept : start.bounding,
      noNewPrivs: options.noNewPrivs || start.noNewPrivs,
    }),
    regain: true,
    isPermanent: true,
    chroot: options.chroot,
    // The kernel turns it off only if an ID changes, and not under fs.suid_dumpable.
    dumpable: options.dumpable ? 1 : 0,
    allowForeignThreads: options.allowForeignThreads,
  });
  forgetScopes();
  setEnvironment(environment);
  return credentialsAfter(outcome);
}

/**
 * Becomes `user` for good, on every thread: groups, gids and uids change, and every capability goes
 * but the kept ones. Returns once the kernel has confirmed it.
 *
 * On failure it goes back where it can, and throws. If nothing catches that, the process exits with status 1.
 *
 * @example
 * Bun.serve({ port: 80, fetch: () => new Response("hello") });
 * dropPrivileges("www-data");
 */
export function dropPrivileges(user: User | Identity, options: DropOptions = {}): Credentials {
  try {
    return drop(user, options);
  } catch (error) {
    if (error instanceof Error) exitIfUncaught(error);
    throw error;
  }
}
