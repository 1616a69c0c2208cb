// The command bun-privileges: becomes a user for good, and then another program.

import { setNoNewPrivs } from "../system/command-support.js";
import { reword } from "./advice.js";
import { exec } from "./exec.js";
import { findInheritance, rawWords, VARIABLES } from "./given.js";
import { parseOptions } from "./options.js";
import { stop } from "./report.js";
import { requireFlags, returnToWorkingDirectory } from "./script.js";
import { mustSwitch, switchUser } from "./user.js";
import { stayAsUser } from "./without-root.js";

const NO_NEW_PRIVS_FAILED =
  "--no-new-privs couldn't be applied. Allow Bun's JIT and prctl, or set the flag where the process starts " +
  "(Docker: --security-opt no-new-privileges; systemd: NoNewPrivileges=yes).";

try {
  returnToWorkingDirectory();
  const options = parseOptions(process.argv.slice(2));
  if (!process.execve) stop(`This command needs Bun 1.4 or later, and this is Bun ${Bun.version}.`);
  const [words, inheritance] = [rawWords(options.command), findInheritance()];
  let variables = VARIABLES;
  if (mustSwitch()) {
    requireFlags();
    variables = switchUser(options);
  } else {
    stayAsUser(options);
  }
  // Only this thread outlives the exec, so only it needs the flag.
  if (options.noNewPrivs && !setNoNewPrivs()) stop(NO_NEW_PRIVS_FAILED);
  exec(options.user, words, variables, inheritance);
} catch (error) {
  stop(reword((error as Error).message));
}
