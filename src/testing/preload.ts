// Makes a whole `bun test` run behave as it does for an ordinary user.

import { beforeAll, beforeEach } from "bun:test";
import { quote } from "../model/errors.js";
import { enterBaseline, leaveBaseline } from "./baseline.js";
import { hookRun } from "./hooks.js";
import { mayBePrivileged } from "./ordinary.js";

// An error from a preload or a hook can leave other tests to run, so stop outright.
function enterOrStop(): undefined {
  try {
    enterBaseline();
  } catch (error) {
    const named = process.env["BUN_PRIVILEGES_USER"];
    const hint =
      named === undefined
        ? "BUN_PRIVILEGES_USER=name[:group] chooses the user; root means uid 0 with no capabilities."
        : `BUN_PRIVILEGES_USER is ${quote(named)}.`;
    console.error(`bun-privileges/preload stopped the run. ${(error as Error).message}\n${hint}`);
    process.exit(1);
  }
}

enterOrStop();

if (mayBePrivileged()) {
  // Privilege comes back at the very end, so that coverage and junit reports can be written.
  hookRun(enterOrStop, leaveBaseline);
  // With --rerun-each or --no-isolate, files and tests still come after that, and not always after a beforeAll.
  beforeAll(enterOrStop);
  beforeEach(enterOrStop);
}
