// Drops the cache of a private /proc, every so many milliseconds. Remounting empties the cache of that mount alone.
import { syscall } from "./kernel.ts";

const MS_REMOUNT = 32;
for (; ; Bun.sleepSync(Number(process.argv[2])))
  syscall("mount", 0, new TextEncoder().encode("/proc\0"), 0, MS_REMOUNT, 0);
