// BUN_PRIVILEGES_CHOWN: gives root's files in the working directory to the test user.

import { lookupUser } from "../accounts/lookup.js";
import type { Resolved } from "../model/accounts.js";
import { type CredentialError, invalid, quote } from "../model/errors.js";
import { withUser } from "../operations/scopes/scopes.js";
import { walkAndChown } from "../system/chown.js";
import { system } from "../system/index.js";
import { support } from "../system/test-support.js";
import { checkReadable } from "./access.js";
import { files, workingDirectory } from "./files.js";
import { IS_WORKER, recall, remember, sayOnce } from "./notes.js";
import {
  chooseOrdinary,
  chooseUser,
  findHomes,
  type Ordinary,
  runningAs,
  withInheritedGroups,
} from "./ordinary.js";

// Projects do live further down in these, as in /usr/src/app or /var/www.
const SHARED_FOLDERS =
  /^\/(|home|media|mnt|nix|opt|root|run|snap|srv|tmp|dev\/shm|usr(\/home|\/src|\/local(\/src)?)?|var(\/(backups|cache|db|lib|local|lock|log|mail|opt|run|spool|tmp))?)$/;
const SYSTEM_TREES =
  /^\/(boot|dev(?!\/shm\/)|proc|sys|nix\/store|(usr\/(local\/)?)?(etc|s?bin|lib(x?32|64|exec)?)|usr\/(local\/)?(games|include|man|share)|var\/(log|spool|lib\/(apk|apt|containers|docker|dpkg|rpm|systemd)))(\/|$)/;

export function readSetting(): "0" | "1" | "always" {
  const value = process.env["BUN_PRIVILEGES_CHOWN"]?.trim() || "0";
  if (value === "0" || value === "1" || value === "always") return value;
  throw invalid("BUN_PRIVILEGES_CHOWN", value, "Set it to 1 or always, or leave it out.");
}

function checkFolder(folder: string, testUid: number, isNamed: boolean): void {
  const refuse = (reason: string): CredentialError =>
    invalid("folder for BUN_PRIVILEGES_CHOWN", folder, `${reason} Put the project in a folder of its own.`);
  const rootsHome = files().realPath(lookupUser(0)?.home || "/root") ?? "/root";
  if (
    !folder.startsWith("/") ||
    SHARED_FOLDERS.test(folder) ||
    SYSTEM_TREES.test(folder) ||
    `${rootsHome}/`.startsWith(`${folder}/`)
  )
    throw refuse("It is root's home or the system's own.");
  // A home that its account doesn't own, as under a volume, is no one's. But a named user takes the owner's files too.
  const other = findHomes(folder).find(
    ({ uid, home }) => uid !== testUid && (isNamed || files().stat(home)?.uid === uid),
  );
  if (other) throw refuse(`It is, or holds, the home of ${quote(other.name)}, who isn't the test user.`);
}

function giveFiles(folder: string, identity: Resolved): void {
  let [failures, first, isFolderLeft] = [0, "", false];
  const { changed, skipped } = walkAndChown({
    path: ".",
    owner: identity,
    // Other users' files are a service's or a colleague's, and the test user's own keep their group.
    from: [0, files().stat(".")?.uid ?? 0].filter((uid) => uid !== identity.uid),
    exclude: [],
    onFailure(path, { message }) {
      failures++;
      first ||= message;
      isFolderLeft ||= path === ".";
    },
  });
  if (changed === 0 && !isFolderLeft) return;
  let line = `gave ${changed} ${changed === 1 ? "file" : "files"} in ${quote(folder)} to ${identity.label}.`;
  if (skipped.length > 0) line += ` Skipped ${skipped.length}, such as ${quote(skipped[0])}.`;
  if (failures > 0) line += ` Couldn't change ${failures}. ${first}`;
  // Only one worker finds anything to change, and it may not be the first.
  sayOnce("GAVE", line, changed > 0 || undefined);
}

function giveCheckout(ordinary: Ordinary, identity: Resolved): void {
  const folder = workingDirectory();
  checkFolder(folder, identity.uid, ordinary.isNamed);
  // Before any file changes hands, see that the user can be had, and can reach the folder.
  withUser(withInheritedGroups(identity, system().readState()), () => checkReadable(ordinary, folder, true));
  giveFiles(folder, identity);
}

// Given away, the files would belong to a subordinate ID, and their owner on the host couldn't take them back.
function keepCheckout(): Ordinary {
  const ordinary = files().stat(".")?.uid ? chooseOrdinary("run") : runningAs(chooseUser("run"), false);
  const user = ordinary.identity?.label ?? "uid 0 without capabilities";
  sayOnce(
    "UID",
    `changed no owner, because ${quote(workingDirectory())} is an idmapped volume or a rootless container's, and its owner on the host would lose it. ` +
      `Tests run as ${user}. Use podman's --userns=keep-id, or if the volume is only a CI job's, BUN_PRIVILEGES_CHOWN=always.`,
  );
  return ordinary;
}

/** Chooses who the tests run as, and gives them the working directory if BUN_PRIVILEGES_CHOWN asks for that. */
export function prepareCheckout(): Ordinary {
  const setting = readSetting();
  const ordinary = chooseOrdinary(setting === "0" ? "run" : "give");
  const { identity } = ordinary;
  if (setting === "0" || !identity || recall("CHOWNED") !== undefined) return ordinary;
  if (setting === "1" && support().isOnHostUsersVolume()) return keepCheckout();
  // The first worker of --parallel does it all, so that its count is whole.
  if (IS_WORKER) support().takeTurn(() => giveCheckout(ordinary, identity));
  else giveCheckout(ordinary, identity);
  remember("CHOWNED", "");
  return ordinary;
}
