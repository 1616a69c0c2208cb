// Reads /proc through libc, because loading node:fs would slow every start. Only where libc can't be opened is node:fs used.

import { succeeds } from "../../../model/errors.js";
import { checked, cString, ENOENT, ESRCH, errno } from "../../libc/library.js";
import { AT_FDCWD, O_CLOEXEC } from "../abi/constants.js";
import { libc } from "../abi/syscalls.js";

let buffer = Buffer.allocUnsafeSlow(4096);

/** Whether a call failed because its file or thread isn't there. */
export function isGone(result: number): boolean {
  return result === -1 && (errno() === ENOENT || errno() === ESRCH);
}

/**
 * A file's text, or undefined if it isn't there, as when its thread has ended. The kernel gives a thread's status
 * `inOnePiece` if there is room, so then no second read is needed to find its end.
 */
export function readProcFile(path: string, directory = AT_FDCWD, inOnePiece = false): string | undefined {
  if (!succeeds(libc)) {
    const fs = process.getBuiltinModule("node:fs");
    return fs.existsSync(path) ? fs.readFileSync(path, "latin1") : undefined;
  }
  const fd = libc().openat(directory, cString(path), O_CLOEXEC);
  if (isGone(fd)) return undefined;
  checked("openat", fd);
  try {
    for (let length = 0; ; ) {
      const count = libc().read(fd, length ? buffer.subarray(length) : buffer, buffer.length - length);
      if (isGone(count)) return undefined;
      length += checked("read", count);
      if (count === 0 || (inOnePiece && length < buffer.length)) return buffer.toString("latin1", 0, length);
      if (length === buffer.length) buffer = Buffer.concat([buffer], length * 4);
    }
  } finally {
    libc().close(fd);
  }
}
