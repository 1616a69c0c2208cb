// BUN_PRIVILEGES_CHOWN: gives root's files in the working directory to the test user.

import { lookupUser } from "../accounts/lookup.js";
import type { Resolved, UserAccount } from "../model/accounts.js";
import { type CredentialError, invalid, orUndefined, quote } from "../model/errors.js";
import { withUser } from "../operations/scopes/scopes.js";
import { system } from "../system/index.js";
import { support } from "../system/test-support.js";
import { constants, readFileSync, realPath, statSync } from "./files.js";
import { IS_WORKER, recall, remember, sayOnce } from "./notes.js";
import { checkReadable, chooseOrdinary, type Ordinary, runningAs, workingDirectory } from "./ordinary.js";

// Projects do live further down in these, as in /usr/src/app or /var/www.
const SHARED_FOLDERS =
  /^\/(|home|media|mnt|nix|opt|root|run|snap|srv|tmp|dev\/shm|usr(\/home|\/src|\/local(\/src)?)?|var(\/(backups|cache|db|lib|local|lock|log|mail|opt|run|spool|tmp))?)$/;
const SYSTEM_TREES =
  /^\/(boot|dev(?!\/shm\/)|proc|sys|nix\/store|(usr\/(local\/)?)?(etc|s?bin|lib(x?32|64|exec)?)|usr\/(local\/)?(games|include|man|share)|var\/(log|spool|lib\/(apk|apt|containers|docker|dpkg|rpm|systemd)))(\/|$)/;

function readSetting(): "0" | "1" | "always" {
  const value = process.env["BUN_PRIVILEGES_CHOWN"]?.trim() || "0";
  if (value === "0" || value === "1" || value === "always") return value;
  throw invalid("BUN_PRIVILEGES_CHOWN", value, "Set it to 1 or always, or leave it out.");
}

// NSS sources can't always be listed, but a home there is found by its owner.
function findAccounts(owner: number): Pick<UserAccount, "name" | "uid" | "home">[] {
  const lines = (orUndefined(() => readFileSync("/etc/passwd", "utf8")) ?? "").split("\n");
  const listed = lines.map((line) => {
    const [name = "", , uid, , , home = ""] = line.split(":");
    return { name, uid: Number(uid), home };
  });
  return [...listed, lookupUser(owner) ?? []].flat().filter(({ home }) => home.startsWith("/"));
}

function checkFolder(folder: string, owner: number, testUid: number): void {
  const refuse = (reason: string): CredentialError =>
    invalid("folder for BUN_PRIVILEGES_CHOWN", folder, `${reason} Put the project in a folder of its own.`);
  const holds = (path: string | undefined): boolean => `${path}/`.startsWith(`${folder}/`);
  const rootsHome = realPath(lookupUser(0)?.home || "/root") ?? "/root";
  if (!folder.startsWith("/") || SHARED_FOLDERS.test(folder) || SYSTEM_TREES.test(folder) || holds(rootsHome))
    throw refuse("It is root's home or the system's own.");
  const other = findAccounts(owner).find(({ uid, home }) => uid !== testUid && holds(realPath(home)));
  if (other) throw refuse(`It is, or holds, the home of ${quote(other.name)}, who isn't the test user.`);
}

function giveFiles(folder: string, identity: Resolved, owner: number): void {
  let [failures, first, isFolderLeft] = [0, "", false];
  const { changed, skipped } = system().chownTree({
    path: ".",
    owner: identity,
    // Other users' files are a service's or a colleague's, and the test user's own keep their group.
    from: [0, owner].filter((uid) => uid !== identity.uid),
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
  sayOnce("GAVE", line);
}

function giveCheckout(ordinary: Ordinary, identity: Resolved): void {
  const folder = workingDirectory();
  const owner = statSync(".").uid;
  checkFolder(folder, owner, identity.uid);
  // Before any file changes hands, see that the user can be had, and can reach the folder.
  withUser(identity, () => checkReadable(ordinary, folder.replace(/[^/]*$/, ""), constants.X_OK));
  giveFiles(folder, identity, owner);
}

// Given away, the files would belong to a subordinate ID, and their owner on the host couldn't take them back.
function keepCheckout(): Ordinary {
  const ordinary = statSync(".").uid === 0 ? runningAs(undefined, false) : chooseOrdinary();
  const user = ordinary.identity?.label ?? "uid 0 without capabilities";
  sayOnce(
    "UID",
    `changed no owner, because ${quote(workingDirectory())} is a volume in a rootless container, and its owner on the host would lose it. ` +
      `Tests run as ${user}. Use podman's --userns=keep-id, or if the volume is only a CI job's, BUN_PRIVILEGES_CHOWN=always.`,
  );
  return ordinary;
}

/** Chooses who the tests run as, and gives them the working directory if BUN_PRIVILEGES_CHOWN asks for that. */
export function prepareCheckout(): Ordinary {
  const setting = readSetting();
  const ordinary = chooseOrdinary(undefined, setting !== "0");
  const { identity } = ordinary;
  if (setting === "0" || !identity || recall("CHOWNED") !== undefined) return ordinary;
  if (setting === "1" && support().isOnHostUsersVolume()) return keepCheckout();
  // The first worker of --parallel does it all, so that its count is whole.
  if (IS_WORKER) support().takeTurn(() => giveCheckout(ordinary, identity));
  else giveCheckout(ordinary, identity);
  remember("CHOWNED", "");
  return ordinary;
}
