// Thin, verified forms of the kernel's calls. They take up no privilege that isn't in effect.
import type { Credentials } from "../accounts/credentials.js";
import { type Group, resolveGroups, resolveUid, type User } from "../accounts/identity.js";
import { resolveGid } from "../accounts/lookup.js";
import type { Identity } from "../model/accounts.js";
import { FS_CAPABILITIES } from "../model/capabilities.js";
import { checkKeys } from "../model/errors.js";
import { slot } from "../model/slot.js";
import type { IdKind, State } from "../model/state.js";
import { system } from "../system/index.js";
import { credentialsAfter, transition } from "../transition/transition.js";

/** The IDs to set. One that is left out stays as it is; one that is there but undefined is an error. */
export type IdChanges<T> = { readonly real?: T; readonly effective?: T; readonly saved?: T };

const FIELDS = ["real", "effective", "saved"] as const;

// The capabilities that `setFsUid` lowered where the kernel wouldn't, and under which effective uid.
const filesystemUid = slot<{ lowered?: { readonly euid: number; readonly mask: bigint } | undefined }>(
  "filesystem uid",
  () => ({}),
);

export function change(action: string, target: (start: State) => State): Credentials {
  return credentialsAfter(transition({ action, target }));
}

function setIds(kind: IdKind, changes: IdChanges<unknown>, toId: (value: unknown) => number): Credentials {
  system();
  checkKeys("field", changes, FIELDS);
  const ids = FIELDS.filter((name) => name in changes).map((name) => [name, toId(changes[name])] as const);
  const action = `set the ${ids.map(([name, id]) => `${name} ${kind} to ${id}`).join(", ") || `${kind}s`}`;
  return change(action, (start) => system().rules.withIds(start, kind, Object.fromEntries(ids)));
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

/** Replaces the supplementary groups on every thread. At most 65,536 on Linux. */
export function setGroups(groups: readonly Group[]): Credentials {
  system();
  const gids = resolveGroups(groups);
  return change("set the groups", (start) => ({ ...start, groups: gids }));
}

/**
 * Sets the filesystem uid on every thread. The capabilities that override file modes are out of effect
 * until it is 0 or the effective uid again. Groups stay, and `access` and children ignore it.
 */
export function setFsUid(user: User | Identity): Credentials {
  system().require("filesystem IDs");
  const uid = resolveUid(user);
  let lowered = filesystemUid().lowered;
  const credentials = change(`set the filesystem uid to ${uid}`, (start) => {
    const end = system().rules.withFsId(start, "uid", uid);
    const euid = start.uid.effective;
    const mask = lowered?.euid === euid && start.uid.fs !== euid ? lowered.mask & end.permitted : 0n;
    // The kernel lowers them only on leaving uid 0, and not under no_setuid_fixup.
    const isBack = uid === 0 || uid === euid;
    lowered = isBack ? undefined : { euid, mask: mask | (end.effective & FS_CAPABILITIES) };
    return { ...end, effective: isBack ? end.effective | mask : end.effective & ~FS_CAPABILITIES };
  });
  filesystemUid().lowered = lowered;
  return credentials;
}

/** Sets the filesystem gid on every thread. */
export function setFsGid(group: Group): Credentials {
  system().require("filesystem IDs");
  const gid = resolveGid(group);
  return change(`set the filesystem gid to ${gid}`, (start) => system().rules.withFsId(start, "gid", gid));
}
