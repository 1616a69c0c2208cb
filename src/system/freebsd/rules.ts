// FreeBSD's rules, which are short: privilege is effective uid 0, and credentials belong to the process.

import { hasGroupsOf } from "../../model/accounts.js";
import { unsupported } from "../../model/errors.js";
import { allIds, holdsId, type IdKind, type Ids, type State, sameIds, sameList } from "../../model/state.js";
import type { Jail } from "../libc/jail.js";
import { EPERM } from "../libc/library.js";
import type { Call, Feature, Obstacle, Rules } from "../system.js";
import {
  libc,
  PROC_NO_NEW_PRIVS_CTL,
  PROC_NO_NEW_PRIVS_ENABLE,
  procctl,
  setSupplementaryGroups,
} from "./libc.js";

export type FreeBsdCall = Call & {
  readonly forProcess: () => number;
  readonly needsRoot: (state: State) => boolean;
};

export type FreeBsdStep = { readonly call: FreeBsdCall; readonly before: State };

const isRoot = (state: State): boolean => state.uid.effective === 0;

function setIds(kind: IdKind, { real, effective, saved }: Omit<Ids, "fs">): FreeBsdCall {
  const name = kind === "uid" ? "setresuid" : "setresgid";
  return {
    name,
    forProcess: () => libc()[name](real, effective, saved),
    needsRoot: (state) => ![real, effective, saved].every((id) => holdsId(state[kind], id)),
    effect: (state) => ({ ...state, [kind]: { real, effective, saved, fs: effective } }),
  };
}

function rootCall(name: string, forProcess: () => number, change: Partial<State>): FreeBsdCall {
  return { name, forProcess, needsRoot: () => true, effect: (state) => ({ ...state, ...change }) };
}

const SET_NO_NEW_PRIVS: FreeBsdCall = {
  name: "procctl",
  forProcess: () => procctl(PROC_NO_NEW_PRIVS_CTL, Int32Array.of(PROC_NO_NEW_PRIVS_ENABLE)),
  needsRoot: () => false,
  effect: (state) => ({ ...state, noNewPrivs: true }),
};

export function plan(from: State, to: State, regain: boolean, jail: Jail | undefined): FreeBsdStep[] {
  const steps: FreeBsdStep[] = [];
  let state = from;
  const add = (call: FreeBsdCall): void => {
    if (regain && call.needsRoot(state) && !isRoot(state) && holdsId(state.uid, 0)) {
      add(setIds("uid", { ...state.uid, effective: 0 }));
    }
    steps.push({ call, before: state });
    state = call.effect(state);
  };
  const { groups } = to;
  if (jail) add(rootCall("chroot", () => jail.enter(), {}));
  if (!sameList(state.groups, groups))
    add(rootCall("setgroups", () => setSupplementaryGroups(groups), { groups }));
  if (!sameIds(state.gid, to.gid)) add(setIds("gid", to.gid));
  if (to.noNewPrivs && !state.noNewPrivs) add(SET_NO_NEW_PRIVS);
  if (!sameIds(state.uid, to.uid)) add(setIds("uid", to.uid));
  return steps;
}

const OPEN_DIRECTORY: Obstacle = {
  errno: EPERM,
  advice:
    "Inside a jail or chroot, FreeBSD refuses it while the process has any directory open. " +
    "Close them first, or see the sysctl kern.chroot_allow_open_directories.",
  uncertain: true,
};

export function findObstacle({ call, before }: FreeBsdStep, end: State): Obstacle | undefined {
  if (isRoot(before) && call.name === "chroot") return OPEN_DIRECTORY;
  if (isRoot(before) || !call.needsRoot(before)) return undefined;
  let cure = "Start it as root, and change groups and gids before the uid.";
  if (holdsId(before.uid, 0)) cure = "Call restoreUid(), or end the scope, first.";
  else if (call.name === "setgroups" && sameIds(before.uid, end.uid) && sameIds(before.gid, end.gid)) {
    cure = 'To become that user with the groups that it has, pass groups: "keep".';
  }
  return { errno: EPERM, advice: `The process already runs as uid ${before.uid.effective}. ${cure}` };
}

const CURES: Record<Feature | "threads", string> = {
  "filesystem IDs": "filesystem IDs. Use withUser, or dropUidTemp and restoreUid.",
  capabilities:
    "capabilities: privilege is uid 0. Do what needs root first, then use dropPrivileges or withUser for another user.",
  chownTree:
    "chownTree in this library. Use chown -R -x from the start script, on a folder that no one else can write to.",
  threads: "identity for each thread. Use Credentials.current(), which holds for all of them.",
};

export function lacks(feature: keyof typeof CURES): never {
  throw unsupported(`FreeBSD has no ${CURES[feature]}`);
}

export const freeBsdRules: Rules = {
  withIds: (start, kind, ids) => setIds(kind, { ...start[kind], ...ids }).effect(start),
  withFsId: () => lacks("filesystem IDs"),
  groupsFor: (start, identity) =>
    !holdsId(start.uid, 0) && holdsId(start.gid, identity.gid) && hasGroupsOf(start, identity)
      ? start.groups
      : identity.groups,
  permanentState: (start, uid) => ({ ...start, uid: allIds(uid) }),
  withoutPrivileges: (start) => (isRoot(start) || start.uid.real === 0 ? lacks("capabilities") : start),
  asShown: (state) => state,
  mayBeRoot: (state) => holdsId(state.uid, 0),
};
