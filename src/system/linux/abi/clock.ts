// Time from the kernel, because a suite's fake timers stop the engine's.
import { syscall, trySyscall } from "./syscalls.js";

const CLOCK_REALTIME = 0;
const CLOCK_MONOTONIC = 1;
const CLOCK_BOOTTIME = 7;
/** The unit of the times in /proc. */
export const TICK_MS = 10;
/** The most that a stopwatch counts between two readings. */
const MAX_STEP_MS = 50;
// A `struct timespec`.
const time = new BigInt64Array(2);
const SECONDS = 0;
const NANOSECONDS = 1;

function readClock(clock: number): number {
  syscall("clock_gettime", clock, time);
  return Number(time[SECONDS]) * 1000 + Number(time[NANOSECONDS]) / 1e6;
}

export const monotonicMs = (): number => readClock(CLOCK_MONOTONIC);
export const wallClockMs = (): number => readClock(CLOCK_REALTIME);

export const ticksSinceBoot = (): number => Math.floor(readClock(CLOCK_BOOTTIME) / TICK_MS);

/**
 * For time limits. It gives the milliseconds since its first reading, less any long gap between two: the clock runs on
 * while the process is stopped or frozen, but then no thread can answer. Read it *before* the look that may be the last.
 */
export function stopwatch(): () => number {
  let last: number | undefined;
  let total = 0;
  return () => {
    const now = monotonicMs();
    total += Math.min(now - (last ?? now), MAX_STEP_MS);
    last = now;
    return total;
  };
}

/** For less than a second. A signal may cut it short. */
export function sleepMs(ms: number): void {
  trySyscall("nanosleep", BigInt64Array.of(0n, BigInt(ms * 1e6)));
}
