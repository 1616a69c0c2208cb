// A thread's IDs, groups and capabilities as plain values, and how two such states compare.
import { type CapabilitySets, namesOf } from "./capabilities.js";

/** The four user IDs, or the four group IDs, of a thread. */
export type Ids = {
  /** Who owns the process. `access` answers for this ID, and a shell returns to it. */
  readonly real: number;
  /** Who the kernel checks, except on files. */
  readonly effective: number;
  /** The ID that the effective one may return to without privilege. */
  readonly saved: number;
  /** Who the kernel checks on files, and who owns new ones. */
  readonly fs: number;
};

export type IdKind = "uid" | "gid";

export type IdSets = { readonly uid: Ids; readonly gid: Ids; readonly groups: readonly number[] };

/** What `Credentials` has. Errors name it by this shape, as the class itself needs a system to read from. */
export type Snapshot = IdSets & { equals(other: Snapshot): boolean; toString(): string };

/** What a transition starts from and aims at. A system may add fields of its own, so copy one with `...`. */
export type State = IdSets & CapabilitySets;

/** Stands for an ID that the kernel won't show. It is (uid_t) -1, which the kernel takes as "no change". */
export const UNKNOWN_ID = 0xffffffff;

/** Values of the flag that allows core dumps, and debuggers of the same user. */
export const NOT_DUMPABLE = 0;
export const DUMPABLE = 1;

export function hasUnknownId({ uid, gid, groups }: IdSets): boolean {
  return includesId(uid, UNKNOWN_ID) || includesId(gid, UNKNOWN_ID) || groups.includes(UNKNOWN_ID);
}

/** What going from one state to the other would have to set to an unknown ID, which no call can do. */
export function findUnsettable(from: IdSets, to: IdSets): "uid" | "gid" | "group" | undefined {
  if (!hasUnknownId(to)) return undefined;
  for (const kind of ["uid", "gid"] as const) {
    for (const field of ["real", "effective", "saved", "fs"] as const) {
      if (to[kind][field] === UNKNOWN_ID && from[kind][field] !== UNKNOWN_ID) return kind;
    }
  }
  return to.groups.includes(UNKNOWN_ID) && !sameList(from.groups, to.groups) ? "group" : undefined;
}

export function allIds(id: number): Ids {
  return { real: id, effective: id, saved: id, fs: id };
}

/** Whether a thread may take `id` without privilege. */
export function holdsId(ids: Ids, id: number): boolean {
  return ids.real === id || ids.effective === id || ids.saved === id;
}

/** Whether any of the four is `id`, the filesystem ID included. */
export function includesId(ids: Ids, id: number): boolean {
  return holdsId(ids, id) || ids.fs === id;
}

export function sameIds(a: Ids, b: Ids): boolean {
  return a.real === b.real && a.effective === b.effective && a.saved === b.saved && a.fs === b.fs;
}

export function sameList(a: readonly number[], b: readonly number[]): boolean {
  return a === b || (a.length === b.length && a.every((id, index) => id === b[index]));
}

export function ascending(ids: Iterable<number>): number[] {
  return [...ids].sort((a, b) => a - b);
}

function brief(list: readonly (number | string)[]): string {
  return list.length > 6
    ? `${list.slice(0, 6).join(",")} and ${list.length - 6} more`
    : list.join(",") || "none";
}

/** The first way in which `actual` isn't `wanted`, in words. */
export function difference(actual: State, wanted: State): string | undefined {
  for (const kind of ["uid", "gid"] as const) {
    if (sameIds(actual[kind], wanted[kind])) continue;
    const [has, wants] = [actual, wanted].map(({ [kind]: i }) =>
      [i.real, i.effective, i.saved, i.fs].join("/"),
    );
    return `${kind}s ${has} instead of ${wants}`;
  }
  if (!sameList(actual.groups, wanted.groups)) {
    return `groups ${brief(actual.groups)} instead of ${brief(wanted.groups)}`;
  }
  for (const set of ["permitted", "effective", "inheritable", "ambient", "bounding"] as const) {
    if (actual[set] === wanted[set]) continue;
    const extra = actual[set] & ~wanted[set];
    return `${extra ? "" : "no "}${brief(namesOf(extra || wanted[set] & ~actual[set]))} in its ${set} set`;
  }
  if (actual.noNewPrivs !== wanted.noNewPrivs) return `no_new_privs ${actual.noNewPrivs ? "on" : "off"}`;
  return undefined;
}
