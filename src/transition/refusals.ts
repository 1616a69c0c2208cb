// Refuses, before any change, a transition that can be seen to fail or that couldn't be undone.
import { type CredentialError, refusal, unsupported } from "../model/errors.js";
import { findUnsettable, type State } from "../model/state.js";
import type { Session, Step } from "../system/system.js";

function explainUnknown(what: string): string {
  const cure =
    what === "group"
      ? 'Pass groups: "keep", or give the group up with setGroups first.'
      : "Drop for good instead.";
  return `the process has a ${what} that its user namespace may not map, and nothing can set such an ID. ${cure}`;
}

export function cannotRestoreUnknown(what: string): CredentialError {
  return unsupported(`there would be no way back: ${explainUnknown(what)}`);
}

export function refuseUnknownIds(start: State, end: State, mustReturn: boolean): void {
  const unsettable = findUnsettable(start, end);
  if (unsettable) throw unsupported(explainUnknown(unsettable));
  const lost = mustReturn && findUnsettable(end, start);
  if (lost) throw cannotRestoreUnknown(lost);
}

/** `undo` holds the steps that a scope would end with. */
export function refuseObstacles(
  session: Session,
  steps: readonly Step[],
  undo: readonly Step[],
  end: State,
): void {
  for (const step of [...steps, ...undo]) {
    const obstacle = session.findObstacle(step, end);
    if (!obstacle || obstacle.uncertain) continue;
    // Nothing changes before the first step, so there the kernel can speak for itself.
    if (step === steps[0] && step.call.forProcess) return;
    const error = refusal(step.call.name, obstacle.errno, "would fail", obstacle.advice);
    throw steps.includes(step) ? error : unsupported(`there would be no way back: ${error.message}`);
  }
}
