// What dropPrivileges and restAs do around their change: the checks and lookups before it, and the variables after it.

import type { Credentials } from "../../accounts/credentials.js";
import { resolve, type User } from "../../accounts/identity.js";
import type { Identity, Resolved } from "../../model/accounts.js";
import { invalid } from "../../model/errors.js";
import { system } from "../../system/index.js";
import { checkRoomToChange } from "../../transition/stack-room.js";
import { accountVariables, setEnvironment, type Variables } from "../environment.js";
import { followVariables } from "../follow-variables.js";
import { checkNoScope } from "../scopes/stack.js";
import { checkDropOptions, type DropOptions } from "./options.js";

// Everything that has to be opened is opened here, before a chroot or the drop puts it out of reach.
function environmentOf(identity: Resolved): Variables {
  system().environment();
  // For the patches. It counts the processors as it loads, by /sys and /proc.
  process.getBuiltinModule("node:os");
  return accountVariables(identity);
}

/** `verb` begins the action, and `allowed` names the options that the call takes. */
export function becomeUser(
  verb: string,
  user: User | Identity,
  options: DropOptions,
  allowed: string[],
  change: (action: string, identity: Resolved) => Credentials,
): Credentials {
  // The lookups come before the transition's own check, and would blame an overflow on libc.
  checkRoomToChange();
  const identity = resolve(user, options, allowed);
  checkDropOptions(options);
  if (identity.uid === 0)
    throw invalid("user", user, "That is uid 0, so nothing would be dropped. Name another.");
  const action = `${verb} ${identity.label}`;
  checkNoScope(action);
  const environment = options.env === false ? undefined : environmentOf(identity);
  const credentials = change(action, identity);
  if (environment) {
    setEnvironment(environment);
    followVariables(Object.keys(environment));
  }
  return credentials;
}
