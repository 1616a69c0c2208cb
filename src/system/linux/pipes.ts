// Lets another user reopen the standard streams that are unnamed pipes, as /dev/stdout does.
// Such a pipe can be reached only through a process that holds it, so its mode protects nothing else.

import { F_GETFL } from "./abi/constants.js";
import { fstat } from "./abi/stat.js";
import { trySyscall } from "./abi/syscalls.js";
import { pathOf } from "./read/links.js";

const STANDARD_STREAMS = [0, 1, 2];
const O_ACCMODE = 3;
/** For O_RDONLY, O_WRONLY and O_RDWR. The user may be in the pipe's group, so that gets them too. */
const MODE_BITS = [0o044, 0o022, 0o066];
const OPEN_TO_ALL = 0o666;

const standardPipes = (): number[] => STANDARD_STREAMS.filter((fd) => pathOf(fd)?.startsWith("pipe:["));

/** Only in the direction in which each is open, or the user could read what others write to a shared log. */
export function sharePipesOneWay(): void {
  for (const fd of standardPipes()) {
    const bits = MODE_BITS[trySyscall("fcntl", fd, F_GETFL) & O_ACCMODE];
    if (bits) trySyscall("fchmod", fd, fstat(fd).mode | bits);
  }
}

/** For reading and writing, as an ordinary user's own pipes are. Tests aren't kept from each other's output. */
export function sharePipesBothWays(): void {
  for (const fd of standardPipes()) trySyscall("fchmod", fd, OPEN_TO_ALL);
}
