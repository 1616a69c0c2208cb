// Lets the tests' git use a repository of root's around the working directory, as in a monorepo. No file changes.

import type { Resolved } from "../model/accounts.js";
import { orUndefined } from "../model/errors.js";
import { setEnvironment, type Variables } from "../operations/environment.js";
import { lstatSync } from "./files.js";
import { workingDirectory } from "./ordinary.js";

/** The nearest repository's top folder, and the two owners that git checks. */
function findRepository(folder: string): { top: string; owners: number[] } | undefined {
  const top = folder || "/";
  const owners = orUndefined(() => [top, `${folder}/.git`].map((path) => lstatSync(path).uid));
  if (owners) return { top, owners };
  return folder.startsWith("/") ? findRepository(folder.slice(0, folder.lastIndexOf("/"))) : undefined;
}

/** Adds it to git's `safe.directory`, by the variables that this returns. A third user's repository stays distrusted. */
export function trustRepository({ uid }: Resolved): Variables {
  const found = findRepository(workingDirectory());
  if (!found?.owners.includes(0) || found.owners.some((owner) => owner !== 0 && owner !== uid)) return {};
  const count = Number(process.env["GIT_CONFIG_COUNT"]) || 0;
  const variables = {
    [`GIT_CONFIG_KEY_${count}`]: "safe.directory",
    [`GIT_CONFIG_VALUE_${count}`]: found.top,
    GIT_CONFIG_COUNT: `${count + 1}`,
  };
  setEnvironment(variables);
  return variables;
}
