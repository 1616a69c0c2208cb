// Checks that the test user can use the checkout. Call these as that user.

import { CredentialError, quote } from "../model/errors.js";
import { support } from "../system/test-support.js";
import { files, foldersAbove, R_OK, W_OK, workingDirectory, X_OK } from "./files.js";
import { sayOnce } from "./notes.js";
import type { Ordinary } from "./ordinary.js";

/** An owner that the user namespace doesn't map reads as nobody. */
export function checkOwner({ action, identity, isNamed }: Ordinary): void {
  if (
    isNamed ||
    !identity ||
    files().stat(".")?.uid !== identity.uid ||
    !support().hidesOwner(".", identity.uid)
  )
    return;
  const message = `Cannot ${action}: this user namespace doesn't map the owner of ${quote(workingDirectory())}. Name a user.`;
  throw new CredentialError("EINVAL", message);
}

const forShell = (path: string): string => quote(path).replace(/[$`]/g, "\\$&");

/** Otherwise the runner would fail to load the next test file, with no word of why. A folder `toBeGiven` may be closed itself. */
export function checkReadable({ action }: Ordinary, folder: string, toBeGiven = false): void {
  const closed = foldersAbove(folder).filter((above) => !files().canAccess(above, X_OK));
  const cures = closed.length > 0 ? [`chmod a+x ${closed.map(forShell).join(" ")}`] : [];
  if (!toBeGiven && !files().canAccess(".", R_OK | X_OK)) cures.push(`chmod a+rx ${forShell(folder)}`);
  if (cures.length === 0) return;
  const message = `Cannot ${action}: that user can't read ${quote(folder)}. Move the project, or run: ${cures.join(" && ")}`;
  throw new CredentialError("EACCES", message);
}

/** Says so if the checkout belongs to someone else. package.json stands for its contents. */
export function noteReadOnly({ identity }: Ordinary): void {
  const isClosed = (path: string): boolean => {
    const owner = files().stat(path)?.uid;
    return owner !== undefined && owner !== (identity?.uid ?? 0) && !files().canAccess(path, W_OK);
  };
  if (!isClosed(".") && !isClosed("package.json")) return;
  sayOnce(
    "READ_ONLY",
    `the checkout is read-only for ${identity?.label ?? "uid 0 without capabilities"}, so snapshots and other writes will fail. Set BUN_PRIVILEGES_CHOWN=1 to give root's files to the test user.`,
  );
}
