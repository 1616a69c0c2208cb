// The public snapshot of a thread's IDs and groups.
import { type IdKind, type IdSets, type Ids, sameIds, sameList } from "../model/state.js";
import { system } from "../system/index.js";

let last: { readonly ids: IdSets; readonly frozen: IdSets } | undefined;

/** A deeply frozen snapshot of a thread's user IDs, group IDs and supplementary groups. */
export class Credentials {
  /** The user IDs. */
  readonly uid: Ids;
  /** The group IDs. */
  readonly gid: Ids;
  /** The supplementary groups, ascending. The effective gid is not added. */
  readonly groups: readonly number[];

  /** @internal Snapshots come from `Credentials.current()` and from transitions. */
  constructor({ uid, gid, groups }: IdSets) {
    // Freezing costs more than the system calls, so parts that haven't changed are shared with the last snapshot.
    if (
      !last ||
      !sameIds(last.ids.uid, uid) ||
      !sameIds(last.ids.gid, gid) ||
      !sameList(last.ids.groups, groups)
    ) {
      // The groups are copied, because freezing makes an array slow to read.
      const frozen = {
        uid: Object.freeze({ ...uid }),
        gid: Object.freeze({ ...gid }),
        groups: Object.freeze(groups.slice()),
      };
      last = { ids: { uid: { ...uid }, gid: { ...gid }, groups: groups.slice() }, frozen };
    }
    this.uid = last.frozen.uid;
    this.gid = last.frozen.gid;
    this.groups = last.frozen.groups;
    Object.freeze(this);
  }

  /** Asks the kernel about the calling thread. Works in a Worker, and needs no /proc. */
  static current(): Credentials {
    return new Credentials(system().readIds());
  }

  /** Whether all eight IDs and the groups are the same. */
  equals(other: Credentials): boolean {
    return (
      sameIds(this.uid, other.uid) && sameIds(this.gid, other.gid) && sameList(this.groups, other.groups)
    );
  }

  /** One line in the manner of id(1). It names an effective, saved or fs ID where that isn't the real one. */
  toString(): string {
    const others = (kind: IdKind): string => {
      const { real, effective, saved, fs } = this[kind];
      return Object.entries({ e: effective, s: saved, fs })
        .map(([prefix, id]) => (id === real ? "" : ` ${prefix}${kind}=${id}`))
        .join("");
    };
    const { uid, gid, groups } = this;
    return `uid=${uid.real} gid=${gid.real}${others("uid")}${others("gid")} groups=${groups.join(",")}`;
  }
}
