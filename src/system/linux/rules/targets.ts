// The states that transitions aim at, by Linux's rules.

import { hasGroupsOf, type Resolved } from "../../../model/accounts.js";
import { maskOf } from "../../../model/capabilities.js";
import { allIds, holdsId, sameList, withSavedIds } from "../../../model/state.js";
import type { Rules } from "../../system.js";
import { KEEP_CAPS, NO_SETUID_FIXUP, NOROOT, TEST_SECUREBITS } from "../constants.js";
import { asShown, isSetgroupsDenied } from "../proc/namespace.js";
import { type LinuxState, setFsId, setIds } from "./calls.js";
import { mayHoldId } from "./obstacles.js";

function groupsFor(start: LinuxState, identity: Resolved): readonly number[] {
  const { gid, groups, keepsGroups } = identity;
  if (keepsGroups && sameList(asShown(start).groups, groups)) return start.groups;
  const cannotSet =
    start.permitted & maskOf("CAP_SETGID") ? isSetgroupsDenied() : mayHoldId(start, "gid", gid);
  return cannotSet && hasGroupsOf(start, identity) ? start.groups : groups;
}

function permanentState(start: LinuxState, uid: number, kept = 0n, inherited = 0n): LinuxState {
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
function runsAsRoot({ uid }: LinuxState): boolean {
  return uid.real === 0 || uid.effective === 0;
}

/** Whether the process and its children have no capability to use, whatever its uid. */
function isPowerless(state: LinuxState): boolean {
  const execGrants = runsAsRoot(state) && !(state.securebits & NOROOT) && !state.noNewPrivs;
  return !state.permitted && !(execGrants && state.bounding | state.inheritable);
}

// The permitted set stays, so that the effective one can be filled again.
function withoutPrivileges(state: LinuxState): LinuxState {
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

function forTests(start: LinuxState, end = withoutPrivileges(start)): LinuxState {
  const isDisarmedRoot = end.uid.effective === 0 && end.securebits !== start.securebits;
  return isDisarmedRoot ? { ...end, securebits: end.securebits | TEST_SECUREBITS } : end;
}

function beforeTests(state: LinuxState): LinuxState {
  const isMarked = (state.securebits & TEST_SECUREBITS) === TEST_SECUREBITS;
  if (state.effective || !(isMarked || state.uid.saved !== state.uid.effective)) return state;
  return {
    ...withSavedIds(state),
    effective: state.permitted,
    securebits: isMarked && state.permitted ? state.securebits & ~TEST_SECUREBITS : state.securebits,
  };
}

export const linuxRules: Rules = {
  withIds: (start: LinuxState, kind, ids) => setIds(kind, { ...start[kind], ...ids }).effect(start),
  withFsId: (start: LinuxState, kind, id) => setFsId(kind, id).effect(start),
  groupsFor,
  permanentState,
  withoutPrivileges,
  asShown,
  isEffective: (state) => state.effective !== 0n,
  // Root that can't switch, but has powers to fear, is told so by the attempt.
  shouldSwitchUser: (state: LinuxState) =>
    (state.permitted & maskOf("CAP_SETUID")) !== 0n || (holdsId(state.uid, 0) && !isPowerless(state)),
  forTests,
  beforeTests,
};
