// The dumpable flag and the parent-death signal, which the kernel resets when an effective or filesystem ID changes.

import { mismatch } from "../../../model/errors.js";
import { DUMPABLE, NOT_DUMPABLE } from "../../../model/state.js";
import { PR_GET_DUMPABLE, PR_GET_PDEATHSIG, PR_SET_DUMPABLE, PR_SET_PDEATHSIG } from "../abi/constants.js";
import { pid, syscall } from "../abi/syscalls.js";

export type Flags = {
  /** Undefined leaves it as the kernel set it. */
  readonly dumpable: number | undefined;
  readonly deathSignal: number;
  readonly parent: number;
};

const signal = new Int32Array(1);

function readDumpable(): number {
  return syscall("prctl", PR_GET_DUMPABLE);
}

function readDeathSignal(): number {
  signal[0] = -1;
  syscall("prctl", PR_GET_PDEATHSIG, signal);
  if (signal[0] === -1) throw mismatch("the calling thread", "an unknown parent-death signal");
  return signal[0];
}

export function readFlags(): Flags {
  const deathSignal = readDeathSignal();
  return { dumpable: readDumpable(), deathSignal, parent: deathSignal && syscall("getppid") };
}

function put(name: string, option: number, value: number, read: () => number): void {
  syscall("prctl", option, value);
  if (read() !== value) throw mismatch("the calling thread", `a ${name} other than ${value}`);
}

export function writeFlags({ dumpable, deathSignal, parent }: Flags): void {
  if (deathSignal) {
    put("parent-death signal", PR_SET_PDEATHSIG, deathSignal, readDeathSignal);
    // A parent that died while the signal was off would otherwise go unnoticed.
    if (syscall("getppid") !== parent) process.kill(pid(), deathSignal);
  }
  // The third value, for fs.suid_dumpable=2, is one that only the kernel can set.
  if (dumpable === NOT_DUMPABLE || dumpable === DUMPABLE)
    put("dumpable flag", PR_SET_DUMPABLE, dumpable, readDumpable);
}
