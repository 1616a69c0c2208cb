// The structs of capget and capset: a header, then the low halves of three sets, then their high halves.

import type { CapabilitySets } from "../../../model/capabilities.js";
import { refusal } from "../../../model/errors.js";
import { errno } from "../../libc/library.js";
import { trySyscall } from "./syscalls.js";

export type ThreeSets = Pick<CapabilitySets, "effective" | "permitted" | "inheritable">;

const CAPABILITY_VERSION_3 = 0x20080522;
const CALLING_THREAD = 0;

// Places in 32-bit words.
const HEADER_TID = 1;
const DATA = { effective: 0, permitted: 1, inheritable: 2, highHalves: 3, size: 6 };

const header = Uint32Array.of(CAPABILITY_VERSION_3, CALLING_THREAD);
const ownHeader = header.slice();
const data = new Uint32Array(DATA.size);
const halves = new Uint32Array(2);
const joined = new BigUint64Array(halves.buffer);

function joinHalves(set: number): bigint {
  halves[0] = data[set] as number;
  halves[1] = data[set + DATA.highHalves] as number;
  return joined[0] as bigint;
}

/** Undefined on failure, which leaves errno set. */
export function tryCapget(tid: number): ThreeSets | undefined {
  header[HEADER_TID] = tid;
  // A call that fills nothing in then reads as every capability, which passes no check.
  if (trySyscall("capget", header, data.fill(~0)) === -1) return undefined;
  return {
    effective: joinHalves(DATA.effective),
    permitted: joinHalves(DATA.permitted),
    inheritable: joinHalves(DATA.inheritable),
  };
}

export function capget(): ThreeSets {
  const sets = tryCapget(CALLING_THREAD);
  if (!sets) throw refusal("capget", errno());
  return sets;
}

function splitHalves(into: Uint32Array, set: number, mask: bigint): void {
  joined[0] = mask;
  into[set] = halves[0] as number;
  into[set + DATA.highHalves] = halves[1] as number;
}

/** For whichever thread makes the call. */
export function capsetArguments({
  effective,
  permitted,
  inheritable,
}: ThreeSets): [Uint32Array, Uint32Array] {
  const sets = new Uint32Array(DATA.size);
  splitHalves(sets, DATA.effective, effective);
  splitHalves(sets, DATA.permitted, permitted);
  splitHalves(sets, DATA.inheritable, inheritable);
  return [ownHeader, sets];
}
