// What a user namespace maps, and what it hides.
// An ID that isn't mapped reads as the overflow ID, which is also nobody's. Only setting an ID tells them apart.

import { slot } from "../../../model/slot.js";
import { type IdKind, type IdSets, type Ids, includesId, UNKNOWN_ID } from "../../../model/state.js";
import { readProcFile } from "./files.js";

type IdMap = readonly { readonly first: number; readonly count: number }[] | "full";

const ID_COUNT = 0xffffffff;
const DEFAULT_OVERFLOW_ID = 65534;

// A namespace's settings are written once, and a process with threads can't enter another.
const maps: { [kind in IdKind]?: IdMap } = {};
const overflowIds: { [kind in IdKind]?: number } = {};
let setgroups: string | undefined;

// Nothing can set an unmapped ID. So once a transition has ended without one, none can come back.
const known = slot("known IDs", () => ({ uid: false, gid: false, groups: false }));

function parseMap(text: string): IdMap {
  const lines = text.split("\n").filter(Boolean);
  const ranges = lines.map((line) => {
    const [first = 0, _outside, count = 0] = line.trim().split(/ +/).map(Number);
    return { first, count };
  });
  return ranges.reduce((total, { count }) => total + count, 0) === ID_COUNT ? "full" : ranges;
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
  setgroups ??= readProcFile("/proc/self/setgroups") ?? (maps.gid && "");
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

function mapIds<S extends IdSets>(
  state: S,
  convert: (kind: IdKind, id: number, part: keyof IdSets) => number,
): S {
  if (mapOf("uid") === "full" && mapOf("gid") === "full") return state;
  const four = (kind: IdKind): Ids => {
    const { real, effective, saved, fs } = state[kind];
    const one = (id: number): number => convert(kind, id, kind);
    return { real: one(real), effective: one(effective), saved: one(saved), fs: one(fs) };
  };
  const groups = state.groups.map((id) => convert("gid", id, "groups"));
  return { ...state, uid: four("uid"), gid: four("gid"), groups };
}

/** `state`, with UNKNOWN_ID for each ID that may stand for an unmapped one. */
export function markUnknown<S extends IdSets>(state: S): S {
  return mapIds(state, (kind, id, part) => (isAmbiguous(kind, id) && !known()[part] ? UNKNOWN_ID : id));
}

/** The reverse of `markUnknown`: how the kernel shows `state`. */
export function asShown<S extends IdSets>(state: S): S {
  return mapIds(state, (kind, id) => (id === UNKNOWN_ID ? overflowId(kind) : id));
}

/** Records which IDs are no longer in doubt, now that every thread is in `state`. */
export function markKnown({ uid, gid, groups }: IdSets): void {
  const parts = known();
  parts.uid ||= !includesId(uid, UNKNOWN_ID);
  parts.gid ||= !includesId(gid, UNKNOWN_ID);
  parts.groups ||= !groups.includes(UNKNOWN_ID);
}
