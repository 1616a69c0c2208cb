// The shell that runs once the user has changed: it enters the job's folder, sets its variables, and becomes the job.
//
// Until then each variable travels inside another, as JOB_0=NAME=value. So one such as LD_PRELOAD has no effect on root,
// and no value is on a command line, which every user can read. The script holds none of the caller's text.

import type { Resolved } from "../../model/accounts.js";
import { accountVariables } from "../environment.js";
import type { Job } from "./arguments.js";

const PATH = "/usr/local/bin:/usr/bin:/bin";

export type Shell = { readonly words: readonly string[]; readonly env: Record<string, string> };

export function shellFor({ command, cwd, env }: Job, identity: Resolved): Shell {
  const usual = Object.entries({ PATH, ...accountVariables(identity) });
  const variables = new Map([...usual.filter(([, value]) => value !== undefined), ...env]);
  const carriers = Object.fromEntries(
    [...variables].map(([name, value], at) => [`JOB_${at}`, `${name}=${value}`]),
  );
  const names = Object.keys(carriers);
  // `cd` sets OLDPWD. The job may have a variable of its own under any of these names.
  const leftovers = ["OLDPWD", ...names].filter((name) => !variables.has(name));
  const steps = [
    'cd -P "$1"',
    "shift",
    `export ${names.map((name) => `"$${name}"`).join(" ")}`,
    `unset ${leftovers.join(" ")}`,
    'exec "$@"',
  ];
  return { words: ["/bin/sh", "-c", steps.join(" && "), "sh", cwd, ...command], env: carriers };
}
