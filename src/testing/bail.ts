// Removes the temporary HOME after a run that --bail ends. Bun then runs no hook and no exit listener, so a shell waits for that end.

import { support } from "../system/test-support.js";
import { files, inQuotes } from "./files.js";
import { IS_WORKER } from "./notes.js";

/** Call it as the test user. Call what it returns if the run ends as usual. */
export function removeOnBail(folder: string | undefined): () => void {
  // A worker of --parallel always runs its hooks.
  const mayBail =
    folder &&
    !IS_WORKER &&
    support()
      .readArguments(false)
      .some((arg) => /^--bail(=|$)/.test(arg));
  if (!mayBail) return () => {};
  // rm would enter a mount that a test has left there. The folder's own name is random, and has nothing to escape.
  const hasMount = `grep -qF -e ${inQuotes(folder.split("/").at(-1) as string)} /proc/self/mountinfo`;
  return files().startScript(
    `read -r _ || { ${hasMount}; [ $? = 1 ] && rm -rf -- ${inQuotes(folder)}; } 2> /dev/null`,
  );
}
