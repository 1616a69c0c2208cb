// BUN_PRIVILEGES_CHOWN=1: gives the working directory to the test user.

import { lookupUser } from "../accounts/lookup.js";
import { invalid } from "../model/errors.js";
import { chownTree } from "../operations/chown-tree.js";
import { withUser } from "../operations/scopes/scopes.js";
import { support } from "../system/test-support.js";
import { recall, remember } from "./notes.js";
import { checkReadable, type Ordinary, workingDirectory } from "./ordinary.js";

// Projects do live further down in these, as in /usr/src/app or /var/www.
const SHARED_FOLDERS =
  /^\/(|home|media|mnt|nix|opt|root|run|snap|srv|tmp|dev\/shm|usr(\/home|\/src|\/local(\/src)?)?|var(\/(backups|cache|db|lib|local|lock|log|mail|opt|run|spool|tmp))?)$/;
const SYSTEM_TREES =
  /^\/(boot|dev(?!\/shm\/)|proc|sys|nix\/store|(usr\/(local\/)?)?(etc|s?bin|lib(x?32|64|exec)?)|usr\/(local\/)?(games|include|man|share)|var\/(log|spool|lib\/(apk|apt|containers|docker|dpkg|rpm|systemd)))(\/|$)/;

export function wantsChown(): boolean {
  const value = process.env["BUN_PRIVILEGES_CHOWN"]?.trim() ?? "";
  if (value === "1" || value === "0" || value === "") return value === "1";
  throw invalid("BUN_PRIVILEGES_CHOWN", value, "Set it to 1, or leave it out.");
}

export function giveCheckout(ordinary: Ordinary): void {
  const { identity } = ordinary;
  if (!identity || recall("CHOWNED") !== undefined) return;
  const folder = workingDirectory();
  const rootsHome = support().files.realPath(lookupUser(0)?.home || "/root") ?? "/root";
  if (
    !folder.startsWith("/") ||
    SHARED_FOLDERS.test(folder) ||
    SYSTEM_TREES.test(folder) ||
    `${rootsHome}/`.startsWith(`${folder}/`)
  ) {
    throw invalid(
      "folder for BUN_PRIVILEGES_CHOWN",
      folder,
      "It is root's home or the system's own. Put the project in a folder of its own.",
    );
  }
  // Before any file changes hands, see that the user can be had, and can reach the folder.
  withUser(identity, () => checkReadable(ordinary, folder.replace(/[^/]*$/, ""), 1));
  chownTree(".", identity);
  remember("CHOWNED", "");
}
