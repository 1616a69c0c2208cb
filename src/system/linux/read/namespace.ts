// Unknown IDs: what a user namespace maps, and what it hides.
//
// An ID that the namespace doesn't map reads as the overflow ID, which is also nobody's. So a thread that reads as
// nobody may be the host's root, and a read-back of "nobody" would prove nothing. Where the map is partial:
// 1. `markUnknown` turns each overflow ID that is read into UNKNOWN_ID, which equals no ID that can be asked for. So a
//    plan never leaves a call out because its result seems to hold already.
// 2. That call has to succeed on every thread (`requireSuccess`), and the read-back compares with `asShown`.
// 3. A transition that would have to set an unknown ID, or put one back, is refused (transition/refusals.ts).
// 4. Once every thread has been confirmed without one, `markKnown` ends the doubt.
//
// That is enough, because no call can set an unmapped ID: a thread that is rid of one never gets one again.

import { slot } from "../../../model/slot.js";
import { type IdKind, type IdSets, type Ids, includesId, UNKNOWN_ID } from "../../../model/state.js";
import { readProcFile } from "./proc.js";

type Range = { readonly first: number; readonly count: number };
type IdMap = readonly Range[] | "full";

const ID_COUNT = 0xffffffff;
const DEFAULT_OVERFLOW_ID = 65534;

// A namespace's settings are written once, and a process with threads can't enter another.
const maps: { [kind in IdKind]?: IdMap } = {};
const overflowIds: { [kind in IdKind]?: number } = {};
let setgroups: string | undefined;

const known = slot("known IDs", () => ({ uid: false, gid: false, groups: false }));

function parseMap(text: string): IdMap {
  const ranges: Range[] = [];
  let total = 0;
  for (const line of text.trim().split("\n")) {
    const [first = 0, _outside, count = 0] = line.split(" ").filter(Boolean).map(Number);
    ranges.push({ first, count });
    total += count;
  }
  return total === ID_COUNT ? "full" : ranges;
}

function mapOf(kind: IdKind): IdMap {
  if (maps[kind]) return maps[kind];
  const text = readProcFile(`/proc/self/${kind}_map`);
  // An empty map may yet be written.
  if (text) maps[kind] = parseMap(text);
  // Without the file there are no user namespaces, unless /proc is yet to be mounted.
  else if (text === undefined && readProcFile("/proc/self/stat")) maps[kind] = "full";
  return maps[kind] ?? (text === undefined ? "full" : []);
}

function readOverflowId(kind: IdKind): number {
  try {
    const text = readProcFile(`/proc/sys/kernel/overflow${kind}`)?.trim();
    return text ? Number(text) : DEFAULT_OVERFLOW_ID;
  } catch {
    // Sandboxes often close /proc/sys.
    return DEFAULT_OVERFLOW_ID;
  }
}

export function overflowId(kind: IdKind): number {
  overflowIds[kind] ??= readOverflowId(kind);
  return overflowIds[kind];
}

export function isSetgroupsDenied(): boolean {
  setgroups ??= readProcFile("/proc/self/setgroups");
  // Where /proc has shown a map but not this file, the kernel has no such setting.
  if (maps.gid) setgroups ??= "";
  return setgroups === "deny\n";
}

/** Reads all that this file would read on first use. After a chroot, those paths lead into the jail. */
export function readAhead(): void {
  for (const kind of ["uid", "gid"] as const) {
    mapOf(kind);
    overflowId(kind);
  }
  isSetgroupsDenied();
}

/** The first of `ids` that the namespace doesn't map. */
export function findUnmapped(kind: IdKind, ids: readonly number[]): number | undefined {
  const map = mapOf(kind);
  if (map === "full") return undefined;
  return ids.find(
    (id) => id !== UNKNOWN_ID && !map.some(({ first, count }) => id >= first && id < first + count),
  );
}

/** Whether an ID that was read from the kernel may stand for an unmapped one. */
export function isAmbiguous(kind: IdKind, id: number): boolean {
  return mapOf(kind) !== "full" && id === overflowId(kind);
}

const kindOf = (part: keyof IdSets): IdKind => (part === "uid" ? "uid" : "gid");

/** The same for one of the process's own IDs, which `markKnown` may have put beyond doubt. */
export function isUnknown(part: keyof IdSets, id: number): boolean {
  return isAmbiguous(kindOf(part), id) && !known()[part];
}

function mapIds<S extends IdSets>(state: S, convert: (part: keyof IdSets, id: number) => number): S {
  if (mapOf("uid") === "full" && mapOf("gid") === "full") return state;
  const four = (kind: IdKind): Ids => {
    const { real, effective, saved, fs } = state[kind];
    const one = (id: number): number => convert(kind, id);
    return { real: one(real), effective: one(effective), saved: one(saved), fs: one(fs) };
  };
  const groups = state.groups.map((id) => convert("groups", id));
  return { ...state, uid: four("uid"), gid: four("gid"), groups };
}

/** `state`, with UNKNOWN_ID for each ID that may stand for an unmapped one. */
export function markUnknown<S extends IdSets>(state: S): S {
  return mapIds(state, (part, id) => (isUnknown(part, id) ? UNKNOWN_ID : id));
}

/** The reverse of `markUnknown`: how the kernel shows `state`. */
export function asShown<S extends IdSets>(state: S): S {
  return mapIds(state, (part, id) => (id === UNKNOWN_ID ? overflowId(kindOf(part)) : id));
}

/** Records which IDs are no longer in doubt, now that every thread is in `state`. */
export function markKnown({ uid, gid, groups }: IdSets): void {
  const parts = known();
  parts.uid ||= !includesId(uid, UNKNOWN_ID);
  parts.gid ||= !includesId(gid, UNKNOWN_ID);
  parts.groups ||= !groups.includes(UNKNOWN_ID);
}
