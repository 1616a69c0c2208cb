// The states that transitions aim at, by Linux's rules.

import { hasGroupsOf, type Resolved } from "../../../model/accounts.js";
import { maskOf } from "../../../model/capabilities.js";
import { allIds, sameList } from "../../../model/state.js";
import type { Rules } from "../../system.js";
import { KEEP_CAPS, KEEP_CAPS_LOCKED, NO_SETUID_FIXUP, NOROOT } from "../abi/constants.js";
import type { LinuxState } from "../read/caller.js";
import { hasFeature } from "../read/features.js";
import { asShown, isSetgroupsDenied } from "../read/namespace.js";
import { mayBeRoot } from "../read/privilege.js";
import { setFsId, setIds } from "./calls.js";
import { mayHoldId } from "./obstacles.js";

function groupsFor(start: LinuxState, identity: Resolved): readonly number[] {
  const { gid, groups, keepsUnknownGroup } = identity;
  if (keepsUnknownGroup && sameList(asShown(start).groups, groups)) return start.groups;
  const cannotSet =
    start.permitted & maskOf("CAP_SETGID") ? isSetgroupsDenied() : mayHoldId(start, "gid", gid);
  return cannotSet && hasGroupsOf(start, identity) ? start.groups : groups;
}

function permanentState(start: LinuxState, uid: number, kept = 0n, inherited = 0n): LinuxState {
  const isLocked = start.securebits & KEEP_CAPS_LOCKED;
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
function runsAsRoot({ uid }: LinuxState): boolean {
  return uid.real === 0 || uid.effective === 0;
}

/** Whether the process and its children have no capability to use, whatever its uid. */
export function isPowerless(state: LinuxState): boolean {
  const execGrants = runsAsRoot(state) && !(state.securebits & NOROOT) && !state.noNewPrivs;
  return !state.permitted && !(execGrants && state.bounding | state.inheritable);
}

// `access` checks uid 0 with its permitted set, unless a securebit says otherwise.
export const OVERRIDES = maskOf("CAP_DAC_OVERRIDE", "CAP_DAC_READ_SEARCH");

/** Without securebits, only having given these up for good keeps file modes in force for uid 0 and its children. */
function isLimited({ bounding, inheritable, permitted }: LinuxState): boolean {
  return !(bounding | inheritable | (permitted & OVERRIDES)) && !hasFeature("securebits");
}

// The permitted set stays, so that the effective one can be filled again.
export function withoutCapabilities(state: LinuxState): LinuxState {
  if (isPowerless(state)) return state;
  // Without these, uid 0 gets its capabilities back in `access` and in every child.
  const securebits = runsAsRoot(state) && !isLimited(state) ? NOROOT | NO_SETUID_FIXUP : 0;
  return {
    ...state,
    effective: 0n,
    ambient: 0n,
    // The rest of the inheritable set could not be put back.
    inheritable: state.inheritable & ~(state.permitted & state.bounding),
    securebits: state.securebits | securebits,
  };
}

export const linuxRules: Rules = {
  withIds: (start: LinuxState, kind, ids) => setIds(kind, { ...start[kind], ...ids }).effect(start),
  withFsId: (start: LinuxState, kind, id) => setFsId(kind, id).effect(start),
  groupsFor,
  permanentState,
  withoutPrivileges: withoutCapabilities,
  asShown,
  mayBeRoot,
};
