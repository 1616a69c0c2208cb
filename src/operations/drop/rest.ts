// restAs: becomes an ordinary user, but keeps the way into other users' scopes.

import type { Credentials } from "../../accounts/credentials.js";
import type { User } from "../../accounts/identity.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { maskOf } from "../../model/capabilities.js";
import { unsupported } from "../../model/errors.js";
import { allIds, holdsId, NOT_DUMPABLE, type State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { attempt } from "../../transition/failure.js";
import { checkNotBorrowing } from "../../transition/guards.js";
import { credentialsAfter, transition } from "../../transition/transition.js";
import { runAsFilesystemUser } from "../scopes/filesystem.js";
import { resting } from "../scopes/one-thread.js";
import { forgetScopes } from "../scopes/stack.js";
import { becomeUser } from "./become.js";
import { fatally } from "./fatal.js";
import { REST_OPTIONS, type RestOptions } from "./options.js";

/** To stop a user's job, and to bind a low port. */
const IN_EFFECT = maskOf("CAP_KILL", "CAP_NET_BIND_SERVICE");

// The real uid changes too, or a shell would go back to it. A saved uid of 0 grants a child nothing.
function atRest(start: State, identity: Resolved): State {
  return {
    ...start,
    uid: { ...allIds(identity.uid), saved: 0 },
    gid: allIds(identity.gid),
    groups: system().rules.groupsFor(start, identity),
    effective: start.permitted & IN_EFFECT,
    inheritable: 0n,
    ambient: 0n,
  };
}

function checkHoldsRoot(): void {
  if (holdsId(system().readIds().uid, 0)) return;
  throw unsupported(
    "the process holds no uid 0. Start it as root, or put the call under `if (isPrivileged())`.",
  );
}

function rest(action: string, identity: Resolved): Credentials {
  checkNotBorrowing(action);
  attempt(action, checkHoldsRoot);
  // This shows that scopes work here, and compiles their signal handler while root can own the compiler's files.
  runAsFilesystemUser(action, identity, () => {});
  const outcome = transition({
    action,
    target: (start) => atRest(start, identity),
    regain: true,
    dumpable: NOT_DUMPABLE,
  });
  forgetScopes();
  resting().uid = identity.uid;
  return credentialsAfter(outcome);
}

/**
 * Makes the process, and every child of it, `user` outside a scope. It keeps uid 0 as its saved uid, so scopes and
 * `spawnAs` still work, and it is no security boundary. It can still bind a low port, so call it first. Linux only.
 *
 * On failure it exits or throws, as `dropPrivileges` does.
 *
 * @example
 * restAs("files");
 * Bun.serve({ port: 80, fetch: () => Response.json(withFilesystemUser("app", () => readdirSync("/home/app"))) });
 */
export function restAs(user: User | Identity, options: RestOptions = {}): Credentials {
  return fatally(() => {
    system().require("filesystem IDs");
    return becomeUser("rest as", user, options, REST_OPTIONS, rest);
  }, options);
}
