// Gives the test user HOME, USER and LOGNAME, and what git, npm and `node` need. It leaves alone any that the suite has set.
// libc's copy always has the values that an ordinary run would have started with.

import { lookupUser } from "../accounts/lookup.js";
import type { Resolved } from "../model/accounts.js";
import { CredentialError, quote } from "../model/errors.js";
import { libcValue, setEnvironment, type Variables } from "../operations/environment.js";
import { system } from "../system/index.js";
import { files, W_OK, X_OK } from "./files.js";
import { findDistrusted, trustByConfig, trustByScript, trustByVariable } from "./git.js";
import { recall, remember, sayOnce, temporaryFolder } from "./notes.js";
import { findNpmDefaults, npmVariables } from "./npm.js";
import { isClosedStandIn, makeStandIns, NODE_VARIABLES, STAND_IN, withStandIns } from "./stand-ins.js";

export function startUpValue(name: string): string {
  if (recall(name) === undefined) remember(name, libcValue(name));
  return recall(name) ?? "";
}

// A suite may use these names for something else, so they count only if `bun run` set them.
const nodeNames = (): string[] => NODE_VARIABLES.filter((name) => STAND_IN.test(startUpValue(name)));

/** The variables that the helpers may set. */
export const lentNames = (): string[] => [
  "HOME",
  "USER",
  "LOGNAME",
  "PATH",
  "GIT_CONFIG_PARAMETERS",
  ...nodeNames(),
  ...findNpmDefaults(startUpValue).map(({ name }) => name),
];

// We set both copies of a variable, whereas an assignment to process.env leaves libc's as it was.
function isSetBySuite(name: string): boolean {
  return ![startUpValue(name), libcValue(name)].includes(process.env[name] ?? "");
}

/** Sets `variables`, in `process.env` only where they aren't the suite's. What it returns undoes just that. */
function lend(variables: Variables): () => void {
  const { set } = system().environment();
  const undos = lentNames().map((name) => {
    const [isOurs, old, oldInLibc] = [!isSetBySuite(name), process.env[name], libcValue(name)];
    if (isOurs) setEnvironment({ [name]: variables[name] });
    // libc's copy is set only where it differs. One that it lacks would otherwise appear, empty, in Workers.
    else if (oldInLibc !== (variables[name] ?? "")) set(name, variables[name] ?? "");
    return () => {
      if (isOurs && process.env[name] === variables[name]) setEnvironment({ [name]: old });
      if (libcValue(name) !== oldInLibc) set(name, oldInLibc);
    };
  });
  return () => {
    for (const undo of undos) undo();
  };
}

/** Sets the variables that the process started with, until what it returns is called. */
export function lendStartUpVariables(): () => void {
  return lend(Object.fromEntries(lentNames().map((name) => [name, startUpValue(name) || undefined])));
}

function makeTemporaryFolder({ label }: Resolved, isWanted: boolean, isHome: boolean): string | undefined {
  const temporary = temporaryFolder();
  const problem = `${label} can't write to ${quote(temporary)}. Make it writable (mode 1777), or set TMPDIR to a folder that is.`;
  const isWritable = files().canAccess(temporary, W_OK | X_OK);
  // Root's TMPDIR is often closed to others.
  const made = isWanted
    ? files().makeTemporaryFolder(`${isWritable ? temporary : "/tmp"}/bun-privileges-home-`)
    : undefined;
  if (isHome && !made) throw new CredentialError("EACCES", `Cannot make a temporary HOME: ${problem}`);
  if (!isWritable) sayOnce("TMPDIR_CLOSED", `tests that make temporary files will fail, because ${problem}`);
  return made;
}

/** PATH and Node's variables as they were at start-up, but with stand-ins below `temporary`, if those are needed. */
function nodeVariables({ label }: Resolved, isNeeded: boolean, temporary: string | undefined): Variables {
  const own = isNeeded && temporary && makeStandIns(temporary);
  if (isNeeded && !own) {
    const problem = `${label} can't enter Bun's folder of stand-ins on PATH, and no copy could be made in ${quote(temporaryFolder())}`;
    sayOnce("STAND_IN", `tests that run "node" will get the real Node, or none, because ${problem}.`);
  }
  const lent = (value: string): string => (own ? withStandIns(value, own) : value);
  return Object.fromEntries(["PATH", ...nodeNames()].map((name) => [name, lent(startUpValue(name))]));
}

export type Home = {
  /** The temporary folder, if there is one. */
  readonly temporary?: string | undefined;
  restoreVariables(): void;
  /** Removes the temporary folder, if there is one. */
  remove(): void;
};

/** Gives a user other than root USER, LOGNAME and a writable HOME. Call it, and `remove`, as that user. */
export function enterHome(identity: Resolved | undefined): Home {
  if (!identity?.uid) return { restoreVariables() {}, remove() {} };
  const account = identity.account ?? lookupUser(identity.uid);
  const name = account?.name ?? `${identity.uid}`;
  const hasHome = account !== undefined && files().canAccess(account.home, W_OK | X_OK);
  const distrusted = findDistrusted(identity.uid);
  const needsStandIns = startUpValue("PATH").split(":").some(isClosedStandIn);
  const temporary = makeTemporaryFolder(
    identity,
    !hasHome || distrusted.length > 0 || needsStandIns,
    !hasHome,
  );
  const forNode = nodeVariables(identity, needsStandIns, temporary);
  let [path, parameters] = [forNode["PATH"] ?? "", startUpValue("GIT_CONFIG_PARAMETERS")];
  if (distrusted.length > 0) {
    // Both, where they can be had: a suite's own HOME loses the first, and its own PATH the second.
    const hasConfig = temporary && !hasHome && !isSetBySuite("HOME") && trustByConfig(temporary, distrusted);
    const withScript = temporary && trustByScript(temporary, distrusted, path);
    if (withScript) path = withScript;
    else if (!hasConfig) parameters = trustByVariable(distrusted, parameters);
  }
  const home = hasHome ? account.home : temporary;
  return {
    temporary,
    restoreVariables: lend({
      ...forNode,
      ...(home && npmVariables(startUpValue, home)),
      HOME: home,
      USER: name,
      LOGNAME: name,
      PATH: path || undefined,
      GIT_CONFIG_PARAMETERS: parameters || undefined,
    }),
    // A locked folder that a test left there stays. That is no reason to fail it, or to delete as root.
    remove: () => temporary && files().removeTree(temporary),
  };
}
