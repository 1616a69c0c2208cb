// The command bun-privileges: becomes a user for good, and then another program.

import { exec } from "./exec.js";
import { parseOptions } from "./options.js";
import { stop } from "./report.js";
import { originalVariables, requireFlags } from "./start.js";
import { mustSwitch, switchUser } from "./user.js";

try {
  const options = parseOptions(process.argv.slice(2));
  const variables = originalVariables();
  if (mustSwitch()) {
    requireFlags();
    Object.assign(variables, switchUser(options));
  }
  exec(options.command, variables);
} catch (error) {
  stop((error as Error).message);
}
