// The one mechanism behind every change: plan, apply, read back, and on failure roll back.

import { Credentials } from "../accounts/credentials.js";
import { CredentialError, mismatch, succeeds } from "../model/errors.js";
import { findUnsettable, holdsId, type State, UNKNOWN_ID } from "../model/state.js";
import { system } from "../system/index.js";
import type { Session, SessionOptions, Step } from "../system/system.js";
import { attempt } from "./failure.js";
import { checkCaller, checkNotBorrowing, conditions } from "./guards.js";
import { refuseObstacles, refuseUnknownIds } from "./refusals.js";
import { checkRoomToChange } from "./stack-room.js";

export type Request = SessionOptions & {
  /** Completes "Cannot ...". */
  readonly action: string;
  readonly target: (start: State) => State;
  /** May take up privilege that the process holds, but doesn't have in effect. */
  readonly regain?: boolean | undefined;
  /** The old IDs must be out of reach afterwards. */
  readonly isPermanent?: boolean | undefined;
  readonly dumpable?: number | undefined;
};

/** `dumpable` is the flag at the start. */
export type Outcome = { readonly start: State; readonly end: State; readonly dumpable: number | undefined };

/** Changes every thread, or with `callerOnly` the calling one. */
export function transition(request: Request): Outcome {
  const { action, callerOnly, scope, chroot } = request;
  // A scope has made sure of its room already.
  if (!scope) checkRoomToChange();
  checkCaller(action);
  if (!callerOnly) checkNotBorrowing(action);
  const allowForeignThreads = request.allowForeignThreads ?? conditions().allowForeignThreads;
  return attempt(action, () => {
    const session = system().open({ callerOnly, scope, chroot, allowForeignThreads });
    let outcome: Outcome | undefined;
    try {
      outcome = carryOut(request, session);
      return outcome;
    } finally {
      session.close(outcome?.end);
    }
  });
}

export function credentialsAfter({ end }: Outcome): Credentials {
  return new Credentials(system().rules.asShown(end));
}

function carryOut(request: Request, session: Session): Outcome {
  const { regain = false } = request;
  const mustReturn = request.scope === "enter";
  const start = session.read();
  const end = request.target(start);
  refuseUnknownIds(start, end, mustReturn);
  const steps = session.plan(start, end, { regain });
  refuseObstacles(session, steps, mustReturn ? session.plan(end, start, { regain, isUndo: true }) : [], end);
  session.prepare(start, steps);

  let done = 0;
  try {
    for (const step of steps) {
      run(session, step, end);
      done++;
    }
    session.verify(end);
    session.verifyJail();
    if (request.isPermanent) proveOldIdsGone(session, start, end);
    session.restoreFlags(request.dumpable);
    return { start, end, dumpable: session.dumpable };
  } catch (error) {
    // An unknown ID that was replaced can read the same afterwards, so no read-back would notice its loss.
    const hasLostId = steps
      .slice(0, done)
      .some(({ call, before }) => findUnsettable(call.effect(before), before));
    const rolledBack =
      steps.length === 0 || (rollBack(session, start) && !session.isIrreversible() && !hasLostId);
    throw Object.assign(error as Error, { rolledBack });
  }
}

function run(session: Session, step: Step, end: State): void {
  try {
    session.run(step.call);
  } catch (error) {
    if (error instanceof CredentialError && error.errno) {
      const obstacle = session.findObstacle(step, end);
      const explains = obstacle && (!obstacle.uncertain || obstacle.errno === error.errno);
      error.message += ` ${explains ? obstacle.advice : `Its usual conditions hold, so check for ${session.sandboxes}.`}`;
    }
    throw error;
  }
}

// A witness besides the read-back: the kernel must refuse to give each old ID back.
function proveOldIdsGone(session: Session, start: State, end: State): void {
  for (const kind of ["uid", "gid"] as const) {
    const { real, effective, saved } = start[kind];
    for (const old of new Set([real, effective, saved])) {
      if (old === UNKNOWN_ID || holdsId(end[kind], old) || !session.canRegain(kind, old)) continue;
      throw mismatch("the calling thread", `a way back to ${kind} ${old}`, `Check for ${session.sandboxes}.`);
    }
  }
}

function rollBack(session: Session, start: State): boolean {
  // One refused step doesn't stop the others. The read-back decides.
  const restored = succeeds(() => {
    for (const { call } of session.plan(session.read(), start, { regain: true, isUndo: true })) {
      succeeds(() => session.run(call));
    }
    session.verify(start);
  });
  // A process that is left half changed must not become dumpable.
  return succeeds(() => session.restoreFlags(restored ? session.dumpable : undefined)) && restored;
}
