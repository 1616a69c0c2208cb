// A start that isn't root and can't change its user, as under `docker run --user`. It says what it couldn't do, and goes on.

import * as library from "../index.js";
import { quote } from "../model/errors.js";
import { findUnwritable } from "./chown.js";
import type { Options } from "./options.js";
import { say, sentences } from "./report.js";

/** What to say if the uid isn't the one that was asked for. */
function compareUid({ user, puid }: Options): string {
  const name = puid?.toString() ?? (user.split(":")[0] as string).trim();
  const uid = process.geteuid?.();
  const stays = `This start isn't root, so the command runs as uid ${uid}`;
  try {
    // A number needs no account.
    const asked = /^\d+$/.test(name) ? Number(name) : library.lookupUser(name)?.uid;
    if (asked === uid) return "";
    return `${stays}, and not as ${puid === undefined ? quote(name) : `PUID ${puid}`}.`;
  } catch {
    return `${stays}. It couldn't look up whether that is ${quote(name)}.`;
  }
}

/** What to say if --chown was needed. */
function nameUnwritable(paths: readonly string[]): string {
  const [first, ...others] = findUnwritable(paths);
  if (first === undefined) return "";
  const which = quote(first) + (others.length > 0 ? ` and ${others.length} more` : "");
  return `--chown takes root, and uid ${process.geteuid?.()} can't write to ${which}. Start as root, or give that to this uid beforehand.`;
}

export function stayAsUser(options: Options): void {
  const line = sentences(compareUid(options), nameUnwritable(options.chown));
  if (line) say(line);
}
