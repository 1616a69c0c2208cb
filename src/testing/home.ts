// Gives the test user HOME, USER and LOGNAME, and leaves alone any of them that the suite has set.

import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { lookupUser } from "../accounts/lookup.js";
import type { Resolved } from "../model/accounts.js";
import { setEnvironment, type Variables } from "../operations/environment.js";
import { system } from "../system/index.js";

const NAMES = ["HOME", "USER", "LOGNAME"];

// Kept in libc's environment, which tests don't see and --isolate doesn't reset.
function startUpValue(name: string): string {
  const key = `BUN_PRIVILEGES_OLD_${name}`;
  const value = system().getenv(key) ?? system().getenv(name) ?? "";
  system().setenv(key, value);
  return value;
}

// We set both copies of a variable, whereas an assignment to process.env leaves libc's as it was.
function isSetBySuite(name: string): boolean {
  return ![startUpValue(name), system().getenv(name) ?? ""].includes(process.env[name] ?? "");
}

/** Sets those of `variables` that aren't the suite's. What it returns puts back those that still aren't. */
function lend(variables: Variables): () => void {
  const before = NAMES.filter((name) => !isSetBySuite(name)).map(
    (name) => [name, process.env[name]] as const,
  );
  for (const [name] of before) setEnvironment({ [name]: variables[name] });
  return () => {
    for (const [name, value] of before) {
      if (process.env[name] === variables[name]) setEnvironment({ [name]: value });
      else system().setenv(name, value ?? "");
    }
  };
}

/** Sets the variables that the process started with, until what it returns is called. */
export function lendStartUpVariables(): () => void {
  return lend(Object.fromEntries(NAMES.map((name) => [name, startUpValue(name) || undefined])));
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK | constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export type Home = {
  restoreVariables(): void;
  /** Removes the home folder, if it is a temporary one. */
  remove(): void;
};

/** Gives a user other than root USER, LOGNAME and a writable HOME. Call it, and `remove`, as that user. */
export function enterHome(identity: Resolved | undefined): Home {
  if (!identity?.uid) return { restoreVariables() {}, remove() {} };
  const account = identity.account ?? lookupUser(identity.uid);
  const name = account?.name ?? `${identity.uid}`;
  const needsFolder = !isSetBySuite("HOME") && !(account && isWritable(account.home));
  // Root's TMPDIR is often closed to others.
  const temporary = needsFolder
    ? mkdtempSync(join(isWritable(tmpdir()) ? tmpdir() : "/tmp", "bun-privileges-home-"))
    : undefined;
  return {
    restoreVariables: lend({ HOME: temporary ?? account?.home, USER: name, LOGNAME: name }),
    remove() {
      try {
        if (temporary) rmSync(temporary, { recursive: true, force: true });
      } catch {
        // A test left a locked folder there. That is no reason to fail it, or to delete as root.
      }
    },
  };
}
