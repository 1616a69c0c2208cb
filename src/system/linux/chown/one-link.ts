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
//
// To beat this, the instant between a removal's lower count and the name's going has to last across three of our system calls.

import { refusal, unsupported } from "../../../model/errors.js";
import { ENOENT, errno } from "../../libc/library.js";
import { ENAMETOOLONG, GRND_NONBLOCK } from "../abi/constants.js";
import { isSameFile, statAt } from "../abi/stat.js";
import { trySyscall } from "../abi/syscalls.js";
import { pathOf } from "../read/links.js";
import { readProcFile } from "../read/proc.js";
import { isUnchanged, waitUntilOld, wasOld } from "./ctime.js";
import { type Entry, lookUp, type OpenFile, readStat } from "./files.js";

const NAME_MAX = 255;
const RANDOM_BYTES = 16;
/** What /proc adds to the path of a link that has been removed. */
const DELETED = " (deleted)";

export type Verdict = "inside" | "gone" | "unproven";

// From the kernel, because a suite can replace `crypto`. Linux before 3.17 has no getrandom.
function randomName(): string {
  const bytes = Buffer.alloc(RANDOM_BYTES);
  if (trySyscall("getrandom", bytes, RANDOM_BYTES, GRND_NONBLOCK) === RANDOM_BYTES)
    return bytes.toString("hex");
  const uuid = readProcFile("/proc/sys/kernel/random/uuid")?.trim();
  if (!uuid) throw unsupported("the kernel gives no random bytes. Allow getrandom, or mount /proc/sys.");
  return uuid;
}

/** Whether the filesystem answered for the name. Other errors, such as EACCES, can come before the lock is taken. */
function isLookedUp(folder: OpenFile, name: string): boolean {
  return statAt(folder.fd, name) !== undefined || errno() === ENOENT || errno() === ENAMETOOLONG;
}

// A lookup takes the lock unless a cache answers, and none can for a name that is new and can't be guessed.
function takeLock(folder: OpenFile): void {
  const name = randomName();
  // Most filesystems refuse a name this long, and so don't cache it afterwards either.
  if (isLookedUp(folder, name.padEnd(NAME_MAX + 1, "-"))) return;
  // Some, such as sshfs, refuse it with an error that could mean anything.
  if (!isLookedUp(folder, name)) throw refusal("newfstatat", errno());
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
