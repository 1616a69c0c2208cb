// The six operations of Perl's Proc::UID.

import type { Credentials } from "../accounts/credentials.js";
import { type Group, resolveUid, type User } from "../accounts/identity.js";
import { resolveGid } from "../accounts/lookup.js";
import type { Identity } from "../model/accounts.js";
import { checkKeys, checkSwitch } from "../model/errors.js";
import { slot } from "../model/slot.js";
import {
  allIds,
  holdsId,
  type IdKind,
  NOT_DUMPABLE,
  type State,
  sameIds,
  UNKNOWN_ID,
} from "../model/state.js";
import { system } from "../system/index.js";
import { cannotRestoreUnknown } from "../transition/refusals.js";
import { credentialsAfter, type Outcome, transition } from "../transition/transition.js";
import { fatally } from "./drop/fatal.js";
import type { FailureOptions } from "./drop/options.js";
import { change } from "./setters.js";

// The last `dropUidTemp`, for `restoreUid`.
const temporary = slot<{ drop?: Outcome | undefined }>("temporary drop", () => ({}));

// A second drop to the same ID must not overwrite the saved one.
function withTemporaryId(start: State, kind: IdKind, id: number): State {
  const { effective, saved } = start[kind];
  if (effective === UNKNOWN_ID) throw cannotRestoreUnknown(kind);
  return system().rules.withIds(start, kind, { effective: id, saved: id === effective ? saved : effective });
}

function setEveryUid(user: User | Identity): Credentials {
  const uid = resolveUid(user);
  const action = `drop to uid ${uid} for good`;
  const outcome = transition(
    uid === 0
      ? { action, regain: true, target: (start) => system().rules.withIds(start, "uid", allIds(0)) }
      : {
          action,
          regain: true,
          target: (start) => system().rules.permanentState(start, uid),
          dumpable: NOT_DUMPABLE,
          isPermanent: true,
        },
  );
  return credentialsAfter(outcome);
}

/**
 * Sets every uid, on every thread. Unless that is 0, no capability is left. Groups and gids stay: drop them first.
 * On failure it exits or throws, as `dropPrivileges` does.
 */
export function dropUidPerm(user: User | Identity, options: FailureOptions = {}): Credentials {
  return fatally(() => {
    system();
    checkKeys("option", options, ["exitOnFailure"]);
    checkSwitch("exitOnFailure", options.exitOnFailure);
    return setEveryUid(user);
  }, options);
}

/**
 * Sets the effective uid on every thread, and saves the old one for `restoreUid`. Unless it is 0, no
 * capability stays in effect. The real uid stays, so children are not confined: `withUser` does that.
 */
export function dropUidTemp(user: User | Identity): Credentials {
  const uid = resolveUid(user);
  const outcome = transition({
    action: `drop to uid ${uid} for now`,
    target: (start) => ({ ...withTemporaryId(start, "uid", uid), ...(uid === 0 ? {} : { effective: 0n }) }),
  });
  const { start, end } = outcome;
  if (start.uid.effective !== uid || start.effective !== end.effective) temporary().drop = outcome;
  return credentialsAfter(outcome);
}

/** Makes the saved uid effective on every thread, with the capabilities from before `dropUidTemp`. */
export function restoreUid(): Credentials {
  const credentials = change("restore the saved uid", (start) => {
    const end = system().rules.withIds(start, "uid", { effective: start.uid.saved });
    const drop = temporary().drop;
    if (!drop || !sameIds(drop.end.uid, start.uid)) return end;
    // A process that only visited uid 0 keeps what the kernel would take as it leaves.
    const permitted = holdsId(drop.start.uid, 0) ? end.permitted : start.permitted;
    const ambient = drop.start.ambient & permitted & end.inheritable;
    return { ...end, permitted, effective: drop.start.effective & permitted, ambient };
  });
  temporary().drop = undefined;
  return credentials;
}

/** Sets every gid, on every thread. It is permanent only once CAP_SETGID is gone. Supplementary groups stay. */
export function dropGidPerm(group: Group): Credentials {
  const gid = resolveGid(group);
  return change(`drop to gid ${gid} for good`, (start) => system().rules.withIds(start, "gid", allIds(gid)));
}

/** Sets the effective gid on every thread, and saves the old one for `restoreGid`. */
export function dropGidTemp(group: Group): Credentials {
  const gid = resolveGid(group);
  return change(`drop to gid ${gid} for now`, (start) => withTemporaryId(start, "gid", gid));
}

/** Makes the saved gid effective on every thread. */
export function restoreGid(): Credentials {
  return change("restore the saved gid", (start) =>
    system().rules.withIds(start, "gid", { effective: start.gid.saved }),
  );
}
