// Checks a name or ID, and finds its account.

import type { GroupAccount, UserAccount } from "../model/accounts.js";
import { CredentialError, invalid, quote } from "../model/errors.js";
import { system } from "../system/index.js";

// One more is (uid_t) -1, which the kernel reads as "no change".
const MAX_ID = 4294967294;

export function checkId(what: string, value: unknown): number {
  if (typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= MAX_ID)
    return value >>> 0;
  throw invalid(what, value, `An ID is an integer from 0 to ${MAX_ID}.`);
}

/** An ID or a name. Digits alone are an ID, and white space around either is ignored. */
export function parseKey(what: "user" | "group", value: unknown): number | string {
  system();
  if (typeof value === "number") return checkId(what, value);
  const text = typeof value === "string" ? value.trim() : "";
  if (text === "")
    throw invalid(what, value, "Pass a name or an ID. If it comes from the environment, is it set?");
  if (text.includes("\0") || text.includes(":")) {
    throw invalid(what, value, `Pass one ${what} here: a name holds no colon and no NUL.`);
  }
  return /^\d+$/.test(text) ? checkId(what, Number(text)) : text;
}

/** Finds an account through libc, so NSS sources count. Undefined if there is none; throws if the lookup fails. */
export function lookupUser(nameOrUid: string | number): UserAccount | undefined {
  return system().accounts.findUser(parseKey("user", nameOrUid));
}

/** Finds a group through libc, so NSS sources count. Undefined if there is none; throws if the lookup fails. */
export function lookupGroup(nameOrGid: string | number): GroupAccount | undefined {
  return system().accounts.findGroup(parseKey("group", nameOrGid));
}

// What a template literal makes of a variable that isn't set.
function cureFor(name: string, usual: string): string {
  return name === "undefined" || name === "null"
    ? "If it comes from the environment, are the variables set?"
    : usual;
}

export function requireUser(key: string | number): UserAccount {
  const account = system().accounts.findUser(key);
  if (account) return account;
  const message =
    typeof key === "number"
      ? `No account has uid ${key}, so its group is unknown. Name one, as in "${key}:${key}".`
      : `No user is named ${quote(key)}. ${cureFor(key, 'Create the account, or pass numeric IDs such as "1000:1000".')}`;
  throw new CredentialError("ERR_UNKNOWN_USER", message);
}

export function resolveGid(group: unknown): number {
  const key = parseKey("group", group);
  if (typeof key === "number") return key;
  const found = system().accounts.findGroup(key);
  if (found) return checkId(`gid of ${quote(key)}`, found.gid);
  const message = `No group is named ${quote(key)}. ${cureFor(key, "Create the group, or pass a numeric ID.")}`;
  throw new CredentialError("ERR_UNKNOWN_GROUP", message);
}
