// Keeps `cc` working for the application, after we have called it as root.
//
// The first call in a process writes Bun's C headers to a folder of mode 0700, and all later calls read them there.

import { cString, readString } from "../../../libc/library.js";
import { AT_FDCWD, O_CLOEXEC, O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK } from "../../abi/constants.js";
import { DirectoryReader } from "../../abi/dirent.js";
import { fstat, S_IFDIR, S_IROTH, S_IWGRP, S_IWOTH, typeOf } from "../../abi/stat.js";
import { libc, trySyscall } from "../../abi/syscalls.js";

/** In the order in which Bun tries them. */
const TEMPORARY_VARIABLES = ["BUN_TMPDIR", "TMPDIR", "TMP", "TEMP"];
const BUNS_NAMES = /^node$|\.h$/;

// It lies in a shared folder, so no link is followed, and a folder that holds anything else stays closed.
// The headers themselves are closed only under a strict umask.
function openToAll(folder: number, name: string, owner: number, flags = 0): boolean {
  const fd = libc().openat(folder, cString(name), O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC | flags);
  if (fd === -1) return false;
  try {
    const stat = fstat(fd);
    if (stat.uid !== owner || stat.mode & (S_IWGRP | S_IWOTH)) return false;
    if (stat.mode & S_IROTH) return true;
    if (typeOf(stat) !== S_IFDIR) return stat.links === 1 && trySyscall("fchmod", fd, 0o644) === 0;
    for (const reader = new DirectoryReader(); reader.readBatch(fd) > 0; )
      while (reader.next())
        if (!BUNS_NAMES.test(reader.name) || !openToAll(fd, reader.name, owner)) return false;
    return trySyscall("fchmod", fd, 0o755) === 0;
  } finally {
    libc().close(fd);
  }
}

/** Lets any user read that folder, where it can. */
export function shareHeaders(): void {
  const temporary = TEMPORARY_VARIABLES.map((name) => readString(libc().getenv(cString(name)))).find(Boolean);
  const uid = trySyscall("getuid") >>> 0;
  // Only a folder will do: a user can move a file of root's to this name.
  openToAll(AT_FDCWD, `${temporary ?? "/tmp"}/bun-cc-${uid}`, uid, O_DIRECTORY);
}
