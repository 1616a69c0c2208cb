// Says whether the process can start a job for a user: as root, at rest, or as that very user.

import { hasGroupsOf, type Resolved } from "../../model/accounts.js";
import { maskOf } from "../../model/capabilities.js";
import { CredentialError, unsupported } from "../../model/errors.js";
import { allIds, type State, sameIds } from "../../model/state.js";
import { system } from "../../system/index.js";
import { conditions } from "../../transition/guards.js";
import { isPrivileged } from "../inspect.js";
import { isAtRest } from "../scopes/one-thread.js";
import { scopes } from "../scopes/stack.js";

const notPermitted = (message: string): CredentialError => new CredentialError("EPERM", message);

function checkOutsideScopes(): void {
  // A test wrapper's key is a symbol, and its state is judged like any other.
  if (conditions().borrowed || scopes().switches.some(({ key }) => typeof key === "string"))
    throw new CredentialError("ERR_SCOPE_CONFLICT", "a scope is open. Call spawnAs outside it.");
}

function checkIsUser(state: State, identity: Resolved): void {
  const { uid, gid } = state;
  if (uid.real !== identity.uid || gid.real !== identity.gid) {
    throw notPermitted(
      `the process is ${uid.real}:${gid.real} with no privilege, so it can't start a job as another user. ` +
        "Start it as root, or wrap the test in privileged.",
    );
  }
  if (state.permitted & maskOf("CAP_SETGID") || hasGroupsOf(state, identity)) return;
  throw notPermitted(
    "the process has other groups than that user, and no privilege to change them. " +
      'To run the job with those, pass resolveIdentity(user, { groups: "keep" }).',
  );
}

function checkIsRoot(state: State): void {
  if (!sameIds(state.uid, allIds(0)) && !isAtRest(state)) {
    throw unsupported(
      "the process has privilege, but is neither root nor at rest. " +
        "Start it as root, and use restAs in the place of a drop or of setFsUid.",
    );
  }
  if (state.effective & maskOf("CAP_KILL")) return;
  throw notPermitted(
    "the process lacks CAP_KILL, so it couldn't stop the job. In Docker, add --cap-add KILL.",
  );
}

/** `state` is the calling thread's. */
export function checkStarter(state: State, identity: Resolved): void {
  checkOutsideScopes();
  if (isPrivileged()) checkIsRoot(state);
  else checkIsUser(system().rules.asShown(state), identity);
}
