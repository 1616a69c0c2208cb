// Gives the test user HOME, USER and LOGNAME, and leaves alone any of them that the suite has set.
// libc's copy always has the values that an ordinary run would have started with.

import { lookupUser } from "../accounts/lookup.js";
import type { Resolved } from "../model/accounts.js";
import { CredentialError, orUndefined, quote } from "../model/errors.js";
import { setEnvironment, type Variables } from "../operations/environment.js";
import { system } from "../system/index.js";
import { canAccess, constants, mkdtempSync, removeTree } from "./files.js";
import { recall, remember, sayOnce, temporaryFolder } from "./notes.js";

export const HOME_VARIABLES = ["HOME", "USER", "LOGNAME"];

const WRITE_AND_ENTER = constants.W_OK | constants.X_OK;

export function startUpValue(name: string): string {
  const noted = recall(name);
  if (noted !== undefined) return noted;
  const value = system().environment().get(name) ?? "";
  remember(name, value);
  return value;
}

// We set both copies of a variable, whereas an assignment to process.env leaves libc's as it was.
function isSetBySuite(name: string): boolean {
  return ![startUpValue(name), system().environment().get(name) ?? ""].includes(process.env[name] ?? "");
}

/** Sets `variables`, in `process.env` only where they aren't the suite's. What it returns undoes just that. */
function lend(variables: Variables): () => void {
  const undos = HOME_VARIABLES.map((name) => {
    const [isOurs, old, oldInLibc] = [
      !isSetBySuite(name),
      process.env[name],
      system().environment().get(name) ?? "",
    ];
    if (isOurs) setEnvironment({ [name]: variables[name] });
    else
      system()
        .environment()
        .set(name, variables[name] ?? "");
    return () => {
      if (isOurs && process.env[name] === variables[name]) setEnvironment({ [name]: old });
      system().environment().set(name, oldInLibc);
    };
  });
  return () => {
    for (const undo of undos) undo();
  };
}

/** Sets the variables that the process started with, until what it returns is called. */
export function lendStartUpVariables(): () => void {
  return lend(Object.fromEntries(HOME_VARIABLES.map((name) => [name, startUpValue(name) || undefined])));
}

function makeTemporaryHome({ label }: Resolved, needsOne: boolean): string | undefined {
  const temporary = temporaryFolder();
  const problem = `${label} can't write to ${quote(temporary)}. Make it writable (mode 1777), or set TMPDIR to a folder that is.`;
  const isWritable = canAccess(temporary, WRITE_AND_ENTER);
  // Root's TMPDIR is often closed to others.
  const home = needsOne
    ? orUndefined(() => mkdtempSync(`${isWritable ? temporary : "/tmp"}/bun-privileges-home-`))
    : undefined;
  if (needsOne && !home) throw new CredentialError("EACCES", `Cannot make a temporary HOME: ${problem}`);
  if (!isWritable) sayOnce("TMPDIR_CLOSED", `tests that make temporary files will fail, because ${problem}`);
  return home;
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
  const temporary = makeTemporaryHome(identity, !(account && canAccess(account.home, WRITE_AND_ENTER)));
  return {
    restoreVariables: lend({ HOME: temporary ?? account?.home, USER: name, LOGNAME: name }),
    // A locked folder that a test left there stays. That is no reason to fail it, or to delete as root.
    remove: () => temporary && removeTree(Buffer.from(temporary)),
  };
}
