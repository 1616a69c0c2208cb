// Lets tests open /dev/stdout and its kin, which on Linux is checked against the mode of root's pipe.

import { orUndefined } from "../model/errors.js";
import { support } from "../system/test-support.js";
import { fchmodSync } from "./files.js";

const STANDARD_STREAMS = [0, 1, 2];

/** An unnamed pipe can be reached only through a process that holds it, so its mode protects nothing else. */
export function openPipes(): void {
  for (const fd of STANDARD_STREAMS.filter(support().isUnnamedPipe)) orUndefined(() => fchmodSync(fd, 0o666));
}
