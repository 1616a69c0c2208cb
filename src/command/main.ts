// The command bun-privileges: becomes a user for good, and then another program.

import { reword } from "./advice.js";
import { exec } from "./exec.js";
import { parseOptions } from "./options.js";
import { stop } from "./report.js";
import { requireFlags, returnToWorkingDirectory, VARIABLES } from "./script.js";
import { mustSwitch, switchUser } from "./user.js";
import { stayAsUser } from "./without-root.js";

try {
  returnToWorkingDirectory();
  const options = parseOptions(process.argv.slice(2));
  if (!process.execve) stop(`This command needs Bun 1.4 or later, and this is Bun ${Bun.version}.`);
  const variables = { ...VARIABLES };
  if (mustSwitch()) {
    requireFlags();
    Object.assign(variables, switchUser(options));
  } else {
    stayAsUser(options);
  }
  exec(options, variables);
} catch (error) {
  stop(reword((error as Error).message));
}
