// Sets environment variables in both places: in `process.env`, and in libc's copy, which new Workers read.
import { lookupUser } from "../accounts/lookup.js";
import type { Resolved } from "../model/accounts.js";
import { system } from "../system/index.js";

export type Variables = Readonly<Record<string, string | undefined>>;

/** The variables that say who the user is. One with no account has no name. */
export function accountVariables(identity: Resolved): Variables {
  const account = identity.account ?? lookupUser(identity.uid);
  return { HOME: account?.home || "/", USER: account?.name, LOGNAME: account?.name };
}

/** From libc's copy, where an empty value stands for none. */
export const libcValue = (name: string): string => system().environment().get(name) ?? "";

/** An undefined value unsets the variable. */
export function setEnvironment(variables: Variables): void {
  for (const [name, value] of Object.entries(variables)) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
    // Empty rather than unset, or a Worker would fall back on the value from start-up.
    if (value !== undefined || libcValue(name))
      system()
        .environment()
        .set(name, value ?? "");
  }
}
