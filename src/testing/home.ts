import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Resolved } from "../accounts/identity.js";
import { lookupUser } from "../accounts/lookup.js";
import { setEnvironment, type Variables } from "../linux/environment.js";

/** Sets `variables`, and returns the values that they had. */
export function swapEnvironment(variables: Variables): Variables {
  const before = Object.fromEntries(Object.keys(variables).map((name) => [name, process.env[name]]));
  setEnvironment(variables);
  return before;
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK | constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export type Home = { readonly before: Variables; leave(): void };

/** Gives a user other than root USER, LOGNAME and a writable HOME. Call it, and `leave`, as that user. */
export function enterHome(identity: Resolved | undefined): Home {
  if (!identity?.uid) return { before: {}, leave() {} };
  const account = identity.account ?? lookupUser(identity.uid);
  const name = account?.name ?? `${identity.uid}`;
  const own = account && isWritable(account.home) ? account.home : undefined;
  // Root's TMPDIR is often closed to others.
  const home = own ?? mkdtempSync(join(isWritable(tmpdir()) ? tmpdir() : "/tmp", "bun-privileges-home-"));
  const before = swapEnvironment({ HOME: home, USER: name, LOGNAME: name });
  return {
    before,
    leave() {
      setEnvironment(before);
      try {
        if (!own) rmSync(home, { recursive: true, force: true });
      } catch {
        // A test left a locked folder there. That is no reason to fail it, or to delete as root.
      }
    },
  };
}
