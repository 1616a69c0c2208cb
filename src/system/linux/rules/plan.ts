// Puts in order the calls that lead from one state to another.

import { bitsOf, maskOf } from "../../../model/capabilities.js";
import { holdsId, type IdKind, sameList } from "../../../model/state.js";
import type { Jail } from "../../libc/jail.js";
import { KEEP_CAPS, NO_SETUID_FIXUP } from "../abi/constants.js";
import type { LinuxState } from "../read/caller.js";
import {
  capset,
  chroot,
  clearAmbient,
  dropFromBoundingSet,
  type LinuxCall,
  raiseAmbient,
  setFsId,
  setGroups,
  setIds,
  setNoNewPrivs,
  setSecurebits,
} from "./calls.js";

export type LinuxStep = { readonly call: LinuxCall; readonly before: LinuxState };

type PlanOptions = {
  /** May take up a capability that is permitted but not effective. */
  readonly regain: boolean;
  readonly jail: Jail | undefined;
  /** No step may touch another thread. */
  readonly callerOnly: boolean | undefined;
};

/** A call is left out where its result already holds. Makes none of them. */
export function plan(
  from: LinuxState,
  to: LinuxState,
  { regain, jail, callerOnly }: PlanOptions,
): LinuxStep[] {
  const steps: LinuxStep[] = [];
  let state = from;
  let viaRoot = !callerOnly;

  const raise = (): LinuxCall => {
    // Back at euid 0 the kernel fills the effective set itself, which spares the every-thread call.
    if (
      viaRoot &&
      state.uid.effective !== 0 &&
      holdsId(state.uid, 0) &&
      !(state.securebits & NO_SETUID_FIXUP)
    ) {
      const isTarget = to.uid.effective === 0 && !setIds("uid", to.uid).needs?.(state);
      return setIds("uid", isTarget ? to.uid : { ...state.uid, effective: 0 });
    }
    return capset({ ...state, effective: state.permitted });
  };
  const add = (call: LinuxCall): void => {
    const needed = call.needs?.(state);
    if (regain && needed && maskOf(needed) & state.permitted & ~state.effective) add(raise());
    steps.push({ call, before: state });
    state = call.effect(state);
  };
  const differs = (kind: IdKind): boolean => {
    const { real, effective, saved } = state[kind];
    return real !== to[kind].real || effective !== to[kind].effective || saved !== to[kind].saved;
  };
  const reachSecurebits = (bits: number): void => {
    if (bits !== state.securebits) add(setSecurebits(state.securebits, bits));
  };

  // These take capabilities that the uid change removes.
  if (jail) add(chroot(jail));
  for (const bit of bitsOf(state.bounding & ~to.bounding)) add(dropFromBoundingSet(bit));
  reachSecurebits((to.securebits & ~KEEP_CAPS) | (state.securebits & KEEP_CAPS));
  if (differs("uid") && to.permitted & state.permitted & ~setIds("uid", to.uid).effect(state).permitted) {
    reachSecurebits(state.securebits | KEEP_CAPS);
  }

  if (!sameList(state.groups, to.groups)) add(setGroups(to.groups));
  if (differs("gid")) add(setIds("gid", to.gid));
  if (state.gid.fs !== to.gid.fs) add(setFsId("gid", to.gid.fs));
  if (differs("uid")) add(setIds("uid", to.uid));
  viaRoot = false;
  if (state.uid.fs !== to.uid.fs) add(setFsId("uid", to.uid.fs));

  if (
    state.effective !== to.effective ||
    state.permitted !== to.permitted ||
    state.inheritable !== to.inheritable
  ) {
    add(capset(to));
  }
  if (state.ambient & ~to.ambient) add(clearAmbient());
  for (const bit of bitsOf(to.ambient & ~state.ambient)) add(raiseAmbient(bit));
  reachSecurebits(to.securebits);
  if (to.noNewPrivs && !state.noNewPrivs) add(setNoNewPrivs());
  return steps;
}
