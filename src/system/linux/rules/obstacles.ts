// Foresees why the kernel would refuse a call, and words the cure.

import { type Capability, maskOf } from "../../../model/capabilities.js";
import { holdsId, type IdKind, type IdSets, type State, UNKNOWN_ID } from "../../../model/state.js";
import { EINVAL, EPERM } from "../../libc/library.js";
import type { Obstacle } from "../../system.js";
import { hasUnmappedUid, type LinuxState } from "../read/caller.js";
import { asShown, findUnmapped, isAmbiguous, isSetgroupsDenied } from "../read/namespace.js";
import type { LinuxCall } from "./calls.js";

/** The capability that `call` takes and a thread in `state` doesn't have in effect. */
export function missingCapability(call: LinuxCall, state: State): Capability | undefined {
  const needed = call.needs?.(state);
  return needed && !(state.effective & maskOf(needed)) ? needed : undefined;
}

function explainMissing(capability: Capability, { uid, permitted }: LinuxState): string {
  const order = capability === "CAP_SETGID" ? " Change groups and gids before the uid." : "";
  if (permitted & maskOf(capability)) {
    return `The process holds ${capability}, but not in effect. Call restoreUid(), or end the scope, first.${order}`;
  }
  if (uid.effective === UNKNOWN_ID) {
    return `The process lacks ${capability}, and this user namespace may not map its uid. Start it as the namespace's root.`;
  }
  if (uid.effective === 0) {
    return `The process is root but lacks ${capability}. In Docker, add --cap-add ${capability.replace("CAP_", "")}.`;
  }
  const stay =
    permitted && !holdsId(uid, 0) ? "To stay that user with no capability, call dropCapabilities(). " : "";
  return (
    `The process already runs as uid ${uid.effective}, without ${capability}. ${stay}` +
    `Start it as root, or with that capability (systemd: AmbientCapabilities=), for this call.${order}`
  );
}

export function explainUnmapped(kind: IdKind, id: number): string {
  return (
    `This user namespace doesn't map ${kind} ${id}. ` +
    `Use an ID in /proc/self/${kind}_map, or give the container a range in /etc/sub${kind}.`
  );
}

// Keeping the groups is a cure only if the rest of the transition would then work.
function explainSetgroups(state: LinuxState, end: LinuxState): string | undefined {
  if (isSetgroupsDenied()) {
    const denied =
      "This user namespace denies setgroups, as a rootless container without subordinate IDs does.";
    for (const kind of ["uid", "gid"] as const) {
      const unmapped = findUnmapped(kind, Object.values(end[kind]));
      if (unmapped !== undefined) return `${denied} ${explainUnmapped(kind, unmapped)}`;
    }
    return `${denied} Pass groups: "keep", or give the container a range in /etc/subgid.`;
  }
  const isUser =
    end.uid.fs !== 0 && mayHoldId(state, "uid", end.uid.fs) && mayHoldId(state, "gid", end.gid.fs);
  if (!isUser || state.permitted & maskOf("CAP_SETGID") || hasUnmappedUid()) return undefined;
  return (
    `The process already runs as uid ${asShown(end).uid.fs}, but can't change its groups without CAP_SETGID. ` +
    'To become that user with the groups that it has, pass groups: "keep".'
  );
}

/** Whether the thread holds `id`, or has an unknown ID that may be it. */
export function mayHoldId(state: IdSets, kind: IdKind, id: number): boolean {
  return holdsId(state[kind], id) || (isAmbiguous(kind, id) && holdsId(state[kind], UNKNOWN_ID));
}

/** Whether the kernel may allow `call` after all, because an unknown ID is the one that it asks for. */
function mayBeAllowed({ name, ids }: LinuxCall, state: LinuxState): boolean {
  if (!ids || !name.startsWith("setres") || findUnmapped(...ids) !== undefined) return false;
  return ids[1].every((id) => mayHoldId(state, ids[0], id));
}

/** Why the kernel would refuse `call` in `state`, on the way to `end`. */
export function findObstacle(call: LinuxCall, state: LinuxState, end: LinuxState): Obstacle | undefined {
  const unmapped = call.ids && findUnmapped(...call.ids);
  const missing = missingCapability(call, state);
  // setgroups checks privilege first, and the others check the IDs first.
  const isSetgroups = call.name === "setgroups";
  const aboutGroups = isSetgroups && explainSetgroups(state, end);
  if (aboutGroups) return { errno: EPERM, advice: aboutGroups };
  if (call.ids && unmapped !== undefined && !(isSetgroups && missing)) {
    return {
      errno: call.name.startsWith("setfs") ? EPERM : EINVAL,
      advice: explainUnmapped(call.ids[0], unmapped),
    };
  }
  const advice = missing ? explainMissing(missing, state) : call.forbidden?.(state);
  return advice ? { errno: EPERM, advice, uncertain: mayBeAllowed(call, state) } : undefined;
}
