import { type Identity, type Resolved, resolve, type User } from "../accounts/identity.js";
import { proveUidsGone } from "../linux/check.js";
import { setEnvironment, type Variables } from "../linux/environment.js";
import { Jail } from "../linux/jail.js";
import { findUser } from "../linux/nss.js";
import { Credentials } from "../model/credentials.js";
import { invalid } from "../model/errors.js";
import { allIds } from "../model/state.js";
import { checkDropOptions, DROP_OPTIONS, type DropOptions } from "./drop-options.js";
import { attempt, conflict } from "./failure.js";
import { exitIfUncaught } from "./fatal.js";
import { memory } from "./memory.js";
import { forGood, groupsFor } from "./targets.js";
import { transition } from "./transition.js";

function environmentOf(identity: Resolved): Variables {
  const account = identity.account ?? findUser(identity.uid);
  return { HOME: account?.home || "/", USER: account?.name, LOGNAME: account?.name };
}

function drop(user: User | Identity, options: DropOptions): Credentials {
  const identity = resolve(user, options, DROP_OPTIONS);
  const kept = checkDropOptions(options);
  if (identity.uid === 0)
    throw invalid("user", user, "That is uid 0, so nothing would be dropped. Name another.");
  const action = `switch to ${identity.label}`;
  if (memory().switches.some(({ holds }) => holds.size > 0))
    throw conflict(action, "a scope is open. End it before dropping.");
  const { chroot } = options;
  const jail = chroot === undefined ? undefined : attempt(action, () => new Jail(chroot));
  // Before a chroot puts the accounts out of reach.
  const environment = options.env === false ? {} : environmentOf(identity);

  const { shown } = transition({
    action,
    target: (start) => ({
      ...forGood(start, identity.uid, kept, options.inheritCapabilities ? kept : 0n),
      gid: allIds(identity.gid),
      groups: groupsFor(start, identity),
      bounding: options.clearBoundingSet ? start.bounding & kept : start.bounding,
      noNewPrivs: options.noNewPrivs || start.noNewPrivs,
    }),
    regain: true,
    jail,
    // The kernel turns it off only if an ID changes, and not under fs.suid_dumpable.
    dumpable: options.dumpable ? 1 : 0,
    allowForeignThreads: options.allowForeignThreads,
    prove: proveUidsGone,
  });
  memory().switches.length = 0;
  setEnvironment(environment);
  return new Credentials(shown);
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
