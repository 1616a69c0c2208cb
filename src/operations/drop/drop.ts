// Gives up privilege for good.

import type { Credentials } from "../../accounts/credentials.js";
import type { User } from "../../accounts/identity.js";
import type { Identity } from "../../model/accounts.js";
import { maskOf } from "../../model/capabilities.js";
import { checkKeys, unsupported } from "../../model/errors.js";
import { allIds, DUMPABLE, type IdSets, NOT_DUMPABLE, type State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { credentialsAfter, transition } from "../../transition/transition.js";
import { checkNoScope, forgetScopes } from "../scopes/stack.js";
import { becomeUser } from "./become.js";
import { fatally } from "./fatal.js";
import {
  CAPABILITY_OPTIONS,
  checkDropOptions,
  DROP_OPTIONS,
  type DropCapabilitiesOptions,
  type DropOptions,
} from "./options.js";

/** What both drops have in common. `ids` gives the IDs and groups to end with. */
function dropTo(
  action: string,
  options: DropOptions,
  dumpable: number | undefined,
  ids: (start: State) => IdSets,
): Credentials {
  const kept = maskOf(...(options.keepCapabilities ?? []));
  const outcome = transition({
    action,
    target(start) {
      const { uid, gid, groups } = ids(start);
      return {
        ...system().rules.permanentState(start, uid.real, kept, options.inheritCapabilities ? kept : 0n),
        uid,
        gid,
        groups,
        bounding: options.clearBoundingSet ? start.bounding & kept : start.bounding,
        noNewPrivs: options.noNewPrivs || start.noNewPrivs,
      };
    },
    regain: true,
    isPermanent: true,
    chroot: options.chroot,
    dumpable,
    allowForeignThreads: options.allowForeignThreads,
  });
  forgetScopes();
  return credentialsAfter(outcome);
}

function dropToUser(user: User | Identity, options: DropOptions): Credentials {
  return becomeUser("switch to", user, options, DROP_OPTIONS, (action, identity) =>
    // The kernel turns the dumpable flag off only if an ID changes, and not under fs.suid_dumpable.
    dropTo(action, options, options.dumpable ? DUMPABLE : NOT_DUMPABLE, (start) => ({
      uid: allIds(identity.uid),
      gid: allIds(identity.gid),
      groups: system().rules.groupsFor(start, identity),
    })),
  );
}

/**
 * Becomes `user` for good, on every thread: groups, gids and uids change, and every capability goes
 * but the kept ones. Returns once the kernel has confirmed it.
 *
 * On failure it goes back where it can. If the process is then still privileged, it prints the error and exits
 * with status 1, inside the call. Without privilege, or with `exitOnFailure: false`, it throws instead.
 *
 * @example
 * Bun.serve({ port: 80, fetch: () => new Response("hello") });
 * dropPrivileges("www-data");
 */
export function dropPrivileges(user: User | Identity, options: DropOptions = {}): Credentials {
  return fatally(() => dropToUser(user, options), options);
}

/**
 * Keeps the IDs and groups, and gives up every capability but the kept ones, for good and on every thread.
 * It refuses a process that holds uid 0, and succeeds where there is nothing to drop.
 *
 * On failure it exits or throws, as `dropPrivileges` does.
 *
 * @example
 * dropPrivileges("www-data", { keepCapabilities: ["CAP_NET_BIND_SERVICE"] });
 * await app.listen({ port: 80 });
 * dropCapabilities();
 */
export function dropCapabilities(options: DropCapabilitiesOptions = {}): Credentials {
  return fatally(() => {
    const { rules } = system();
    checkKeys("option", options, CAPABILITY_OPTIONS);
    checkDropOptions(options);
    const action = "drop the capabilities";
    checkNoScope(action);
    return dropTo(action, options, undefined, (start) => {
      if (!rules.mayBeRoot(start)) return start;
      throw unsupported(
        "the process holds uid 0, or an unmapped uid, and would keep root's files. Use dropPrivileges.",
      );
    });
  }, options);
}
