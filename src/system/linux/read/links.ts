// Reads symbolic links, and those in /proc that say where an open file is. Targets are in Latin-1, which keeps any bytes.

import { cString } from "../../libc/library.js";
import { AT_FDCWD, PATH_MAX } from "../abi/constants.js";
import { trySyscall } from "../abi/syscalls.js";

const linkText = Buffer.allocUnsafeSlow(PATH_MAX);

/** A link's target. Undefined on failure. */
export function readLink(folder: number, name: Uint8Array): string | undefined {
  const length = trySyscall("readlinkat", folder, name, linkText, PATH_MAX);
  return length > 0 && length < PATH_MAX ? linkText.toString("latin1", 0, length) : undefined;
}

export const procLink = (fd: number): Uint8Array => cString(`/proc/self/fd/${fd}`);

/** Where the kernel says that the file is now. Undefined without /proc. */
export function pathOf(fd: number): string | undefined {
  return readLink(AT_FDCWD, procLink(fd));
}
