// Parses /proc/PID/status. The kernel escapes newlines in a thread's name, so no line can be forged.

import { CredentialError } from "../../../model/errors.js";
import { ascending, type Ids, type State } from "../../../model/state.js";
import { toUtf8 } from "../../libc/latin1.js";

export type Thread = { readonly tid: number; readonly status: string; readonly state: State };

export function noProc(problem: string): CredentialError {
  return new CredentialError(
    "ERR_UNSUPPORTED",
    `the threads can't be checked, because ${problem}. Mount /proc for this PID namespace, and chroot last.`,
  );
}

/** Older kernels and gVisor lack some fields. */
export function optionalField(status: string, name: string): string | undefined {
  const start = status.indexOf(`\n${name}:`);
  const end = status.indexOf("\n", start + 1);
  return start === -1 || end === -1 ? undefined : status.slice(start + name.length + 2, end).trim();
}

export function field(status: string, name: string): string {
  const value = optionalField(status, name);
  if (value === undefined) throw noProc(`/proc doesn't show ${name}`);
  return value;
}

/** Undefined where the kernel doesn't show that mask. */
export function maskField(status: string, name: string): bigint | undefined {
  const value = optionalField(status, name);
  return value === undefined ? undefined : BigInt(`0x${value}`);
}

export function nameOf({ status }: Thread): string {
  return toUtf8(status.slice("Name:\t".length, status.indexOf("\n")));
}

/** Whether the thread is in a wait that no signal interrupts: a disk, NFS or vfork. */
export function isInKernel({ status }: Thread): boolean {
  return field(status, "State").startsWith("D");
}

/** Whether a thread that has a signal waiting will take it, given time. */
export function isOnlySlow(thread: Thread): boolean {
  if (isInKernel(thread)) return true;
  // A signal wakes a sleeper, so one that sleeps on has blocked or lost it.
  if (field(thread.status, "State").startsWith("S")) return false;
  const [pending, blocked] = ["SigPnd", "SigBlk"].map((name) => maskField(thread.status, name));
  return pending === undefined || blocked === undefined || (pending & ~blocked) !== 0n;
}

function parseIds(text: string): Ids {
  const [real, effective, saved, fs] = text.split("\t");
  return { real: Number(real), effective: Number(effective), saved: Number(saved), fs: Number(fs) };
}

/** The lines from one field to another, or to the end if the kernel lacks the other. */
function section(status: string, first: string, last: string): string {
  const start = status.indexOf(`\n${first}:`);
  const end = status.indexOf(`\n${last}:`, start);
  return status.slice(start, end === -1 ? undefined : status.indexOf("\n", end + 1) + 1);
}

// Threads nearly always agree, so the same text is parsed once.
let last: { ids: string; sets: string; state: State } | undefined;

/** Without their fields, `ambient` is empty and `noNewPrivs` false here. Only the thread itself can then tell. */
export function parseStatus(status: string): State {
  const ids = section(status, "Uid", "Groups");
  const sets = section(status, "CapInh", "NoNewPrivs");
  if (last?.ids === ids && last.sets === sets) return last.state;
  const groups = field(ids, "Groups");
  const state = {
    uid: parseIds(field(ids, "Uid")),
    gid: parseIds(field(ids, "Gid")),
    groups: groups ? ascending(groups.split(" ").map(Number)) : [],
    effective: BigInt(`0x${field(sets, "CapEff")}`),
    permitted: BigInt(`0x${field(sets, "CapPrm")}`),
    inheritable: BigInt(`0x${field(sets, "CapInh")}`),
    ambient: maskField(sets, "CapAmb") ?? 0n,
    bounding: BigInt(`0x${field(sets, "CapBnd")}`),
    noNewPrivs: optionalField(sets, "NoNewPrivs") === "1",
  };
  last = { ids, sets, state };
  return state;
}

/** Whether `parseStatus` finds this field. */
export function showsField({ status }: Thread, name: "CapAmb" | "NoNewPrivs"): boolean {
  return optionalField(section(status, "CapInh", "NoNewPrivs"), name) !== undefined;
}

/** In /proc/PID/stat, counted from the name. */
const START_TIME_FIELD = 20;

/** When a thread started, in clock ticks, from the text of its `stat` file. */
export function parseStartTime(stat: string): number {
  return Number(stat.slice(stat.lastIndexOf(")")).split(" ")[START_TIME_FIELD]);
}
