// The entry point bun-privileges/preload: makes a whole `bun test` run behave as it does for an ordinary user.

import type { Resolved } from "../model/accounts.js";
import { type CredentialError, orUndefined, quote } from "../model/errors.js";
import { system } from "../system/index.js";
import { support } from "../system/test-support.js";
import { enterBaseline, leaveBaseline } from "./baseline.js";
import { files, X_OK } from "./files.js";
import { hookRun } from "./hooks.js";
import { sayOnce } from "./notes.js";
import type { Ordinary } from "./ordinary.js";
import { patchHome, watchUid } from "./patches.js";

const EXECUTABLE = process.execPath;

/** Whether a module from outside this library has been loaded. */
function ranEarlier(): boolean {
  const ownFolder = import.meta.dir.replace(/[^/]*$/, "");
  const { cache } = process.getBuiltinModule("node:module").createRequire(import.meta.url);
  return Object.keys(cache).some((path) => path.startsWith("/") && !path.startsWith(ownFolder));
}

function stop(error: unknown): void {
  const named = process.env["BUN_PRIVILEGES_USER"];
  const { code, message } = error as CredentialError;
  const which = named === undefined ? "" : `BUN_PRIVILEGES_USER is ${quote(named)}. `;
  // An error about access ends with its own cure.
  const hint =
    which || code === "EACCES"
      ? ""
      : " BUN_PRIVILEGES_USER=name[:group] chooses the user; root means uid 0 with no capabilities.";
  const line = `bun-privileges/preload stopped the run. ${which}${message}${hint}`;
  // An error from a preload or a hook can leave other tests to run, so stop outright.
  if (support().isPresent()) {
    files().printError(line);
    system().exit(1);
  }
  console.error(line);
  process.exit(1);
}

function enterOrStop(): Ordinary | undefined {
  try {
    return enterBaseline();
  } catch (error) {
    stop(error);
    return undefined;
  }
}

function warnOfDifferences({ label }: Resolved): void {
  if (orUndefined(ranEarlier)) {
    sayOnce(
      "ORDER",
      `another preload ran first, as root, so its files may be closed to ${label}. List "bun-privileges/preload" first in bunfig.toml.`,
    );
  }
  if (!files().canAccess(EXECUTABLE, X_OK)) {
    sayOnce(
      "BUN_CLOSED",
      `tests that start Bun will fail, because ${label} can't reach ${quote(EXECUTABLE)}. Install Bun in /usr/local/bin, or open the folders above it.`,
    );
  }
}

const ordinary = enterOrStop();
if (ordinary) {
  if (ordinary.identity?.uid) {
    patchHome();
    warnOfDifferences(ordinary.identity);
  } else watchUid();
  hookRun(() => void enterOrStop(), leaveBaseline);
}
