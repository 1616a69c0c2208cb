// Parses /proc/PID/status. The kernel escapes newlines in a thread's name, so no line can be forged.
import { CredentialError } from "../../../model/errors.js";
import { ascending, type Ids, type State } from "../../../model/state.js";

export type Thread = { readonly tid: number; readonly status: string; readonly state: State };

export function noProc(problem: string): CredentialError {
  return new CredentialError(
    "ERR_UNSUPPORTED",
    `the threads can't be checked, because ${problem}. Mount /proc for this PID namespace, and chroot last.`,
  );
}

/** The text from the value of `first` to the end of the line of `last`. */
export function field(status: string, first: string, last = first): string {
  const start = status.indexOf(`\n${first}:`);
  const lastLine = status.indexOf(`\n${last}:`, start);
  const end = status.indexOf("\n", lastLine + 1);
  if (start === -1 || lastLine === -1 || end === -1) throw noProc(`/proc doesn't show ${first} and ${last}`);
  return status.slice(start + first.length + 3, end);
}

export function nameOf({ status }: Thread): string {
  return Buffer.from(status.slice("Name:\t".length, status.indexOf("\n")), "latin1").toString();
}

/** Whether the thread is in a wait that no signal interrupts: a disk, NFS or vfork. */
export function isInKernel({ status }: Thread): boolean {
  return field(status, "State").startsWith("D");
}

/** Whether a thread that has a signal waiting will take it, given time. */
export function isOnlySlow(thread: Thread): boolean {
  if (isInKernel(thread)) return true;
  const mask = (name: string): bigint => BigInt(`0x${field(thread.status, name)}`);
  // A signal wakes a sleeper, so one that sleeps on has blocked or lost it.
  return !field(thread.status, "State").startsWith("S") && (mask("SigPnd") & ~mask("SigBlk")) !== 0n;
}

function parseIds(text: string): Ids {
  const ids = text.split("\t");
  return { real: Number(ids[0]), effective: Number(ids[1]), saved: Number(ids[2]), fs: Number(ids[3]) };
}

// Threads nearly always agree, so the same text is parsed once.
let last: { ids: string; sets: string; state: State } | undefined;

export function parseStatus(status: string): State {
  const ids = field(status, "Uid", "Groups");
  const sets = field(status, "CapInh", "NoNewPrivs");
  if (last?.ids === ids && last.sets === sets) return last.state;
  const lines = `\nUid:\t${ids}\nCapInh:\t${sets}\n`;
  const groups = field(lines, "Groups").trim();
  const state = {
    uid: parseIds(field(lines, "Uid")),
    gid: parseIds(field(lines, "Gid")),
    groups: groups ? ascending(groups.split(" ").map(Number)) : [],
    effective: BigInt(`0x${field(lines, "CapEff")}`),
    permitted: BigInt(`0x${field(lines, "CapPrm")}`),
    inheritable: BigInt(`0x${field(lines, "CapInh")}`),
    ambient: BigInt(`0x${field(lines, "CapAmb")}`),
    bounding: BigInt(`0x${field(lines, "CapBnd")}`),
    noNewPrivs: field(lines, "NoNewPrivs") === "1",
  };
  last = { ids, sets, state };
  return state;
}
