// Drops the cache of a private /proc, every so many milliseconds.
import { dropProcCache } from "./kernel.ts";

for (; ; Bun.sleepSync(Number(process.argv[2]))) dropProcCache();
