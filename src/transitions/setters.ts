// Thin, verified forms of the kernel's calls. They take up no privilege that was put aside.
import { type Group, type Identity, resolveGroups, resolveUid, type User } from "../accounts/identity.js";
import { resolveGid } from "../accounts/lookup.js";
import * as calls from "../linux/calls.js";
import { libc } from "../linux/libc.js";
import { Credentials } from "../model/credentials.js";
import { checkKeys } from "../model/errors.js";
import type { IdKind, Ids, State } from "../model/state.js";
import { memory } from "./memory.js";
import { transition } from "./transition.js";

/** The IDs to set. One that is left out stays as it is; one that is there but undefined is an error. */
export type IdChanges<T> = { readonly real?: T; readonly effective?: T; readonly saved?: T };

const FIELDS = ["real", "effective", "saved"] as const;

export function change(action: string, target: (start: State) => State): Credentials {
  return new Credentials(transition({ action, target }).shown);
}

/** The state after setresuid or setresgid, by the kernel's rules. */
export function withIds(start: State, kind: IdKind, ids: Partial<Ids>): State {
  return calls.setIds(kind, { ...start[kind], ...ids }).effect(start);
}

function setIds(kind: IdKind, changes: IdChanges<unknown>, toId: (value: unknown) => number): Credentials {
  libc();
  checkKeys("field", changes, FIELDS);
  const ids = FIELDS.filter((name) => name in changes).map((name) => [name, toId(changes[name])] as const);
  const action = `set the ${ids.map(([name, id]) => `${name} ${kind} to ${id}`).join(", ") || `${kind}s`}`;
  return change(action, (start) => withIds(start, kind, Object.fromEntries(ids)));
}

/**
 * setresuid on every thread. The fs uid follows the effective one. Capabilities follow the kernel's rule,
 * which can leave them all in place: to give up privilege, use `dropPrivileges`.
 */
export function setUserIds(ids: IdChanges<User | Identity>): Credentials {
  return setIds("uid", ids, resolveUid);
}

/** setresgid on every thread. The fs gid follows the effective one. */
export function setGroupIds(ids: IdChanges<Group>): Credentials {
  return setIds("gid", ids, resolveGid);
}

/** Replaces the supplementary groups on every thread. At most 65,536. */
export function setGroups(groups: readonly Group[]): Credentials {
  libc();
  const gids = resolveGroups(groups);
  return change("set the groups", (start) => ({ ...start, groups: gids }));
}

/**
 * Sets the filesystem uid on every thread. The capabilities that override file modes are out of effect
 * until it is 0 or the effective uid again. Groups stay, and `access` and children ignore it.
 */
export function setFsUid(user: User | Identity): Credentials {
  const uid = resolveUid(user);
  let lowered = memory().fsLowered;
  const credentials = change(`set the filesystem uid to ${uid}`, (start) => {
    const end = calls.setFsId("uid", uid).effect(start);
    const euid = start.uid.effective;
    const mask = lowered?.euid === euid && start.uid.fs !== euid ? lowered.mask & end.permitted : 0n;
    // The kernel lowers them only on leaving uid 0, and not under no_setuid_fixup.
    const isBack = uid === 0 || uid === euid;
    lowered = isBack ? undefined : { euid, mask: mask | (end.effective & calls.FS_CAPABILITIES) };
    return { ...end, effective: isBack ? end.effective | mask : end.effective & ~calls.FS_CAPABILITIES };
  });
  memory().fsLowered = lowered;
  return credentials;
}

/** Sets the filesystem gid on every thread. */
export function setFsGid(group: Group): Credentials {
  const gid = resolveGid(group);
  return change(`set the filesystem gid to ${gid}`, calls.setFsId("gid", gid).effect);
}
