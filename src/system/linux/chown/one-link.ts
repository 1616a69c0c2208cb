// Proves that a file with a link count of one has that link in the tree.
//
// The count alone doesn't show it. A link to a file outside leaves a count of one too, if it is removed just after it
// was opened. And a removal lowers the count before the name goes, while it holds its folder's lock.
//
// Mostly the folder and the file have old ctimes from before the folder was listed. Listing took the lock, so no removal
// was under way then, and a later one would have changed a ctime. Otherwise, after the count was read:
// 1. Take the folder's lock, which waits for a removal there.
// 2. See that the name still leads to the file. If it was moved, it may be being removed in another folder.
// 3. See that it is still the link that was opened, and not a new one. /proc shows that, or else an old ctime. A new link
//    may be half removed when the wait for that ends, so the count is read again, and steps 1 and 2 are repeated.

import { errno } from "../../libc/library.js";
import { ENAMETOOLONG } from "../abi/constants.js";
import { isSameFile, statAt } from "../abi/stat.js";
import { trySyscall } from "../abi/syscalls.js";
import { isUnchanged, waitUntilOld, wasOld } from "./ctime.js";
import { type Entry, lookUp, type OpenFile, pathOf, readStat, withDescriptor } from "./files.js";
import { openFolder } from "./listing.js";

/** Longer than NAME_MAX. */
const NO_SUCH_NAME = "-".repeat(256);
/** What /proc adds to the path of a link that has been removed. */
const DELETED = " (deleted)";

export type Verdict = "inside" | "gone" | "unproven";

// No cache answers for a name that the filesystem refuses, so that lookup takes the lock, at the same cost in any folder.
// Some filesystems allow such names. A listing always takes the lock, but can be slow.
function takeLock(folder: OpenFile): void {
  if (!statAt(folder.fd, NO_SUCH_NAME) && errno() === ENAMETOOLONG) return;
  withDescriptor(openFolder(folder.fd), (fd) => trySyscall("getdents64", fd));
}

function checkName({ fd, stat, folder, name }: Entry): Verdict {
  if (!isSameFile(stat, lookUp(folder, name))) return "gone";
  const path = name.endsWith(DELETED) ? undefined : pathOf(fd);
  if (path !== undefined) return path.endsWith(DELETED) ? "gone" : "inside";
  waitUntilOld([stat]);
  const counted = readStat(fd);
  takeLock(folder);
  return isUnchanged(stat, counted) && isUnchanged(stat, lookUp(folder, name)) ? "inside" : "unproven";
}

/** Returns the proof for any file that is open in `folder` now. `listedMs` is a time before its name was listed. */
export function proofFor(folder: OpenFile, listedMs: number): (file: Entry) => Verdict {
  const isQuiet = wasOld(readStat(folder.fd), listedMs);
  let hasLocked = false;
  return (file) => {
    if (isQuiet && wasOld(file.stat, listedMs)) return "inside";
    if (!hasLocked) takeLock(folder);
    hasLocked = true;
    return checkName(file);
  };
}
