// A start that isn't root and can't change its user, as under `docker run --user`. It says what it couldn't do, and goes on.

import * as library from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { findUnwritable } from "./chown.js";
import type { Options } from "./options.js";
import { say, sentences } from "./report.js";

/** An ID that was asked for, and what to call it. `find` gives undefined for a name that is nobody's, and throws if it can't tell. */
type Asked = { readonly label: string; readonly find: () => number | undefined };

const fromNumber = (label: string, id: number): Asked => ({ label: `${label} ${id}`, find: () => id });

// A number needs no account.
const fromName = (name: string, lookUp: () => number | undefined): Asked => ({
  label: quote(name),
  find: () => (/^\d+$/.test(name) ? Number(name) : lookUp()),
});

/** The IDs that a start as root would have taken. A user with no account, and no group named, asks for no gid. */
function askedFor({ user, puid, pgid }: Options): { uid: Asked; gid: Asked | undefined } {
  const [name = "", group] = user.split(":").map((part) => part.trim());
  let account: library.UserAccount | undefined;
  const findAccount = (): library.UserAccount | undefined => {
    account ??= library.lookupUser(name);
    return account;
  };
  const uid = puid === undefined ? fromName(name, () => findAccount()?.uid) : fromNumber("PUID", puid);
  if (pgid !== undefined) return { uid, gid: fromNumber("PGID", pgid) };
  if (group) return { uid, gid: fromName(group, () => library.lookupGroup(group)?.gid) };
  const found = orUndefined(findAccount);
  return { uid, gid: found && fromNumber("gid", found.gid) };
}

/** Completes "the command runs ...", if `id` isn't the one that was asked for. */
function compare(preposition: string, kind: string, id: number | undefined, { label, find }: Asked): string {
  const runs = `${preposition} ${kind} ${id}`;
  try {
    return find() === id ? "" : `${runs}, and not ${preposition} ${label}.`;
  } catch {
    return `${runs}. It couldn't look up whether that is ${label}.`;
  }
}

/** What to say if the uid or the gid isn't the one that was asked for. */
function compareIds(options: Options): string {
  const { uid, gid } = askedFor(options);
  const differences = [
    compare("as", "uid", process.geteuid?.(), uid),
    gid && compare("with", "gid", process.getegid?.(), gid),
  ].filter(Boolean);
  if (differences.length === 0) return "";
  return `This start isn't root, so the command runs ${differences.join(" It runs ")}`;
}

/** What to say if --chown was needed. */
function nameUnwritable(paths: readonly string[]): string {
  const [first, ...others] = findUnwritable(paths);
  if (first === undefined) return "";
  const which = quote(first) + (others.length > 0 ? ` and ${others.length} more` : "");
  return `--chown takes root, and uid ${process.geteuid?.()} can't write to ${which}. Start as root, or give that to this uid beforehand.`;
}

export function stayAsUser(options: Options): void {
  const line = sentences(compareIds(options), nameUnwritable(options.chown));
  if (line) say(line);
}
