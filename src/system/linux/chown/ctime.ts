// What a ctime shows. Two changes within one tick of the clock can get the same ctime, so only an *old* one, from more
// than a tick ago, is sure to differ after the next change.

import { monotonicMs, sleepMs, wallClockMs } from "../abi/clock.js";
import { isSameFile, type Stat } from "../abi/stat.js";

/** More than the kernel's tick, and than that of a filesystem that keeps whole seconds. */
const TICK_MS = 50;
const COARSE_TICK_MS = 2000;

const tickOf = ({ ctimeNs }: Stat): number => (ctimeNs === 0 ? COARSE_TICK_MS : TICK_MS);

export function wasOld(stat: Stat, timeMs: number): boolean {
  return stat.ctime * 1000 + stat.ctimeNs / 1e6 < timeMs - tickOf(stat);
}

/** Waits for a tick, unless all are old already. After that they are, even if the filesystem's clock is ahead. */
export function waitUntilOld(stats: readonly Stat[]): void {
  const now = wallClockMs();
  const end =
    monotonicMs() + stats.reduce((wait, stat) => Math.max(wait, wasOld(stat, now) ? 0 : tickOf(stat)), 0);
  for (let left = end - monotonicMs(); left > 0; left = end - monotonicMs())
    sleepMs(Math.min(Math.ceil(left), TICK_MS));
}

export function isUnchanged(before: Stat, after: Stat | undefined): boolean {
  return (
    isSameFile(before, after) &&
    before.ctime === after?.ctime &&
    before.ctimeNs === after.ctimeNs &&
    before.links === after.links
  );
}
