// Time from the kernel, because a suite's fake timers stop the engine's.
import { syscall, trySyscall } from "./syscalls.js";

const CLOCK_REALTIME = 0;
const CLOCK_MONOTONIC = 1;
// A `struct timespec`.
const time = new BigInt64Array(2);

function readClock(clock: number): number {
  syscall("clock_gettime", clock, time);
  const [seconds, nanoseconds] = time;
  return Number(seconds) * 1000 + Number(nanoseconds) / 1e6;
}

export const monotonicMs = (): number => readClock(CLOCK_MONOTONIC);
export const wallClockMs = (): number => readClock(CLOCK_REALTIME);

/** For less than a second. A signal may cut it short. */
export function sleepMs(ms: number): void {
  trySyscall("nanosleep", BigInt64Array.of(0n, BigInt(ms * 1e6)));
}
