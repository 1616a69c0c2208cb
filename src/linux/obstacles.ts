import { type Capability, maskOf } from "../model/capabilities.js";
import type { State, ThreadState } from "../model/state.js";
import type { Call } from "./calls.js";
import { EINVAL, EPERM } from "./constants.js";
import { findUnmapped, isSetgroupsDenied } from "./proc.js";

/** Why the kernel refuses a call, and the cure. */
export type Obstacle = { readonly errno: number; readonly advice: string };

/** The capability that `call` takes and a thread in `state` doesn't have in effect. */
export function lacking(call: Call, state: ThreadState): Capability | undefined {
  const needed = call.needs?.(state);
  return needed && !(state.effective & maskOf(needed)) ? needed : undefined;
}

function whyLacking(capability: Capability, { uid, permitted }: State): string {
  const order = capability === "CAP_SETGID" ? " Change groups and gids before the uid." : "";
  if (permitted & maskOf(capability)) {
    return `The process has put ${capability} aside. Call restoreUid(), or end the scope, first.${order}`;
  }
  if (uid.effective === 0) {
    return `The process is root but lacks ${capability}. In Docker, add --cap-add ${capability.slice(4)}.`;
  }
  return (
    `The process already runs as uid ${uid.effective}, without ${capability}. ` +
    `Start it as root, or with that capability (systemd: AmbientCapabilities=).${order}`
  );
}

export function findObstacle(call: Call, state: State): Obstacle | undefined {
  const unmapped = call.ids && findUnmapped(...call.ids);
  const missing = lacking(call, state);
  // setgroups checks privilege first, and the others check the IDs first.
  const isSetgroups = call.name === "setgroups";
  if (isSetgroups && isSetgroupsDenied()) {
    const advice =
      "This user namespace denies setgroups, as a rootless container without subordinate IDs does. " +
      'Pass groups: "keep", or give the container a range in /etc/subgid.';
    return { errno: EPERM, advice };
  }
  if (call.ids && unmapped !== undefined && !(isSetgroups && missing)) {
    const [kind] = call.ids;
    const advice =
      `This user namespace doesn't map ${kind} ${unmapped}. ` +
      `Use an ID in /proc/self/${kind}_map, or give the container a range in /etc/sub${kind}.`;
    return { errno: call.name.startsWith("setfs") ? EPERM : EINVAL, advice };
  }
  const advice = missing ? whyLacking(missing, state) : call.forbidden?.(state);
  return advice ? { errno: EPERM, advice } : undefined;
}
