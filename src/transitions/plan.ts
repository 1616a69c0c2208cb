import * as calls from "../linux/calls.js";
import { KEEP_CAPS, NO_SETUID_FIXUP } from "../linux/constants.js";
import { bitsOf, maskOf } from "../model/capabilities.js";
import { holdsId, type IdKind, type State, sameList } from "../model/state.js";

/** A call, and the state that it is made from. */
export type Step = { readonly call: calls.Call; readonly before: State };

export type PlanOptions = {
  /** May take up a capability that is permitted but not effective. */
  readonly regain?: boolean | undefined;
  readonly jail?: calls.Call | undefined;
  /** No step may touch another thread. */
  readonly callerOnly?: boolean | undefined;
};

/** The calls that lead from one state to another, each left out where it already holds. Makes none of them. */
export function plan(from: State, to: State, { regain, jail, callerOnly }: PlanOptions): Step[] {
  const steps: Step[] = [];
  let state = from;
  let viaRoot = !callerOnly;

  const raise = (): calls.Call => {
    // Back at euid 0 the kernel fills the effective set itself, which spares the every-thread call.
    if (
      viaRoot &&
      state.uid.effective !== 0 &&
      holdsId(state.uid, 0) &&
      !(state.securebits & NO_SETUID_FIXUP)
    ) {
      const isTarget = to.uid.effective === 0 && !calls.setIds("uid", to.uid).needs?.(state);
      return calls.setIds("uid", isTarget ? to.uid : { ...state.uid, effective: 0 });
    }
    return calls.capset({ ...state, effective: state.permitted });
  };
  const add = (call: calls.Call): void => {
    const needed = call.needs?.(state);
    if (regain && needed && maskOf(needed) & state.permitted & ~state.effective) add(raise());
    steps.push({ call, before: state });
    state = call.effect(state);
  };
  const differs = (kind: IdKind): boolean => {
    const { real, effective, saved } = state[kind];
    return real !== to[kind].real || effective !== to[kind].effective || saved !== to[kind].saved;
  };
  const setSecurebits = (bits: number): void => {
    if (bits !== state.securebits) add(calls.setSecurebits(state.securebits, bits));
  };

  // These take capabilities that the uid change removes.
  if (jail) add(jail);
  for (const bit of bitsOf(state.bounding & ~to.bounding)) add(calls.dropFromBoundingSet(bit));
  setSecurebits((to.securebits & ~KEEP_CAPS) | (state.securebits & KEEP_CAPS));
  if (
    differs("uid") &&
    to.permitted & state.permitted & ~calls.setIds("uid", to.uid).effect(state).permitted
  ) {
    setSecurebits(state.securebits | KEEP_CAPS);
  }

  if (!sameList(state.groups, to.groups)) add(calls.setGroups(to.groups));
  if (differs("gid")) add(calls.setIds("gid", to.gid));
  if (state.gid.fs !== to.gid.fs) add(calls.setFsId("gid", to.gid.fs));
  if (differs("uid")) add(calls.setIds("uid", to.uid));
  viaRoot = false;
  if (state.uid.fs !== to.uid.fs) add(calls.setFsId("uid", to.uid.fs));

  if (
    state.effective !== to.effective ||
    state.permitted !== to.permitted ||
    state.inheritable !== to.inheritable
  ) {
    add(calls.capset(to));
  }
  if (state.ambient & ~to.ambient) add(calls.clearAmbient());
  for (const bit of bitsOf(to.ambient & ~state.ambient)) add(calls.raiseAmbient(bit));
  setSecurebits(to.securebits);
  if (to.noNewPrivs && !state.noNewPrivs) add(calls.setNoNewPrivs());
  return steps;
}
