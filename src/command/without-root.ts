// A start that isn't root and can't change its user, as under `docker run --user`. Nothing here may stop it.

import * as library from "../index.js";
import { orUndefined, quote, succeeds } from "../model/errors.js";
import type { Options } from "./options.js";
import { say, sentences } from "./report.js";

const { readFileSync } = process.getBuiltinModule("node:fs");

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

/** Returns what to say if the flag isn't set afterwards. */
function setNoNewPrivs(): string {
  // Not by currentCapabilities(), which throws without the JIT.
  const status = orUndefined(() => readFileSync("/proc/self/status", "latin1")) ?? "";
  if (/^NoNewPrivs:\s*1$/m.test(status)) return "";
  const cure =
    "Set it where the process starts (Docker: --security-opt no-new-privileges; systemd: NoNewPrivileges=yes).";
  // The only call that sets the flag for this user would take its capabilities away.
  if (library.isPrivileged())
    return `--no-new-privs wasn't applied, because the process holds a capability. ${cure}`;
  const isSet = succeeds(() =>
    library.dropCapabilities({ noNewPrivs: true, allowForeignThreads: true, exitOnFailure: false }),
  );
  return isSet ? "" : `--no-new-privs couldn't be applied. ${cure}`;
}

export function stayAsUser(options: Options): void {
  const line = sentences(compareUid(options), options.noNewPrivs === true && setNoNewPrivs());
  if (line) say(line);
}
