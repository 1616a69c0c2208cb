// The states that more than one kind of transition aims at.
import type { Resolved } from "../accounts/identity.js";
import { KEEP_CAPS, NO_SETUID_FIXUP, NOROOT } from "../linux/constants.js";
import { asShown, isSetgroupsDenied } from "../linux/namespace.js";
import { mayHoldId } from "../linux/obstacles.js";
import { maskOf } from "../model/capabilities.js";
import { CredentialError } from "../model/errors.js";
import { allIds, holdsId, type State, sameList } from "../model/state.js";

/** Where setgroups is not permitted, a list that differs only by the target's primary gid will do. */
export function groupsFor(start: State, { gid, groups, keepsGroups }: Resolved): readonly number[] {
  if (keepsGroups && sameList(asShown(start).groups, groups)) return start.groups;
  const others = (list: readonly number[]): number[] => list.filter((group) => group !== gid);
  const cannotSet =
    start.permitted & maskOf("CAP_SETGID") ? isSetgroupsDenied() : mayHoldId(start, "gid", gid);
  return cannotSet && sameList(others(start.groups), others(groups)) ? start.groups : groups;
}

/** No uid but `uid`, and no capability but `kept`. */
export function forGood(start: State, uid: number, kept = 0n, inherited = 0n): State {
  const isLocked = start.securebits & (KEEP_CAPS << 1);
  return {
    ...start,
    uid: allIds(uid),
    effective: kept,
    permitted: kept,
    inheritable: inherited,
    ambient: inherited,
    securebits: isLocked ? start.securebits : start.securebits & ~KEEP_CAPS,
  };
}

// A saved uid of 0 grants a child nothing.
function runsAsRoot({ uid }: State): boolean {
  return uid.real === 0 || uid.effective === 0;
}

/** Whether the process and its children have no capability to use, whatever its uid. */
export function isPowerless(state: State): boolean {
  const execGrants = runsAsRoot(state) && !(state.securebits & NOROOT) && !state.noNewPrivs;
  return !state.permitted && !(execGrants && state.bounding | state.inheritable);
}

/** No capability in effect, and none for children. The permitted set stays, as the way back. */
export function withoutCapabilities(state: State): State {
  if (isPowerless(state)) return state;
  // Without these, uid 0 gets its capabilities back in `access` and in every child.
  const securebits = runsAsRoot(state) ? NOROOT | NO_SETUID_FIXUP : 0;
  return {
    ...state,
    effective: 0n,
    ambient: 0n,
    // The rest of the inheritable set could not be put back.
    inheritable: state.inheritable & ~(state.permitted & state.bounding),
    securebits: state.securebits | securebits,
  };
}

/** A scope's state. The real IDs change too, or a shell would go back to them. */
export function asUser(start: State, identity: Resolved, isNested: boolean): State {
  const wasRoot = holdsId(start.uid, 0);
  if (identity.uid === 0 && !wasRoot) {
    const message =
      "a process that wasn't root loses its capabilities on the way back from uid 0. Start it as root.";
    throw new CredentialError("ERR_UNSUPPORTED", message);
  }
  const saved = isNested ? "saved" : "effective";
  return withoutCapabilities({
    ...start,
    uid: { ...allIds(identity.uid), saved: wasRoot ? 0 : start.uid[saved] },
    gid: { ...allIds(identity.gid), saved: start.gid[saved] },
    groups: groupsFor(start, identity),
  });
}
