// The six operations of Perl's Proc::UID.
import { type Group, type Identity, resolveUid, type User } from "../accounts/identity.js";
import { resolveGid } from "../accounts/lookup.js";
import { proveUidsGone } from "../linux/check.js";
import { Credentials } from "../model/credentials.js";
import { allIds, holdsId, type IdKind, type State, sameIds, UNKNOWN_ID } from "../model/state.js";
import { memory } from "./memory.js";
import { change, withIds } from "./setters.js";
import { forGood } from "./targets.js";
import { noWayBack, transition } from "./transition.js";

// A second drop to the same ID must not overwrite the way back.
function forNow(start: State, kind: IdKind, id: number): State {
  const { effective, saved } = start[kind];
  if (effective === UNKNOWN_ID) throw noWayBack(kind);
  return withIds(start, kind, { effective: id, saved: id === effective ? saved : effective });
}

/** Sets every uid, on every thread. Unless that is 0, no capability is left. Groups and gids stay: drop them first. */
export function dropUidPerm(user: User | Identity): Credentials {
  const uid = resolveUid(user);
  const action = `drop to uid ${uid} for good`;
  const { shown } = transition(
    uid === 0
      ? { action, regain: true, target: (start) => withIds(start, "uid", allIds(0)) }
      : { action, regain: true, target: (start) => forGood(start, uid), dumpable: 0, prove: proveUidsGone },
  );
  return new Credentials(shown);
}

/**
 * Sets the effective uid on every thread, and saves the old one for `restoreUid`. Unless it is 0, no
 * capability stays in effect. The real uid stays, so children are not confined: `withUser` does that.
 */
export function dropUidTemp(user: User | Identity): Credentials {
  const uid = resolveUid(user);
  const { start, end, shown } = transition({
    action: `drop to uid ${uid} for now`,
    target: (start) => ({ ...forNow(start, "uid", uid), ...(uid === 0 ? {} : { effective: 0n }) }),
  });
  if (start.uid.effective !== uid || start.effective !== end.effective)
    memory().temporaryDrop = { start, end };
  return new Credentials(shown);
}

/** Makes the saved uid effective on every thread, with the capabilities from before `dropUidTemp`. */
export function restoreUid(): Credentials {
  const credentials = change("restore the saved uid", (start) => {
    const end = withIds(start, "uid", { effective: start.uid.saved });
    const drop = memory().temporaryDrop;
    if (!drop || !sameIds(drop.end.uid, start.uid)) return end;
    // A process that only visited uid 0 keeps what the kernel would take as it leaves.
    const permitted = holdsId(drop.start.uid, 0) ? end.permitted : start.permitted;
    const ambient = drop.start.ambient & permitted & end.inheritable;
    return { ...end, permitted, effective: drop.start.effective & permitted, ambient };
  });
  memory().temporaryDrop = undefined;
  return credentials;
}

/** Sets every gid, on every thread. It is permanent only once CAP_SETGID is gone. Supplementary groups stay. */
export function dropGidPerm(group: Group): Credentials {
  const gid = resolveGid(group);
  return change(`drop to gid ${gid} for good`, (start) => withIds(start, "gid", allIds(gid)));
}

/** Sets the effective gid on every thread, and saves the old one for `restoreGid`. */
export function dropGidTemp(group: Group): Credentials {
  const gid = resolveGid(group);
  return change(`drop to gid ${gid} for now`, (start) => forNow(start, "gid", gid));
}

/** Makes the saved gid effective on every thread. */
export function restoreGid(): Credentials {
  return change("restore the saved gid", (start) => withIds(start, "gid", { effective: start.gid.saved }));
}
