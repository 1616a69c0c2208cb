// The one mechanism behind every change: check, apply, read back, and on failure roll back.
import { AllThreads } from "../linux/all-threads.js";
import { type Flags, readFlags, writeFlags } from "../linux/flags.js";
import type { Jail } from "../linux/jail.js";
import { libc, refusal } from "../linux/libc.js";
import { asShown, markKnown } from "../linux/namespace.js";
import { findObstacle, mayBeAllowed } from "../linux/obstacles.js";
import { callingThread, type Reach } from "../linux/reach.js";
import { withTasks } from "../linux/tasks.js";
import { CredentialError } from "../model/errors.js";
import { findUnsettable, type IdSets, type State } from "../model/state.js";
import { attempt, conflict } from "./failure.js";
import { memory } from "./memory.js";
import { type PlanOptions, plan, type Step } from "./plan.js";

export type Request = PlanOptions & {
  /** Completes "Cannot ...". */
  readonly action: string;
  readonly target: (start: State) => State;
  readonly jail?: Jail | undefined;
  readonly dumpable?: number | undefined;
  readonly allowForeignThreads?: boolean | undefined;
  /** Entering a scope is refused unless there is a way back. */
  readonly scope?: "enter" | "leave";
  /** A last check, after the threads are verified. */
  readonly prove?: (start: State, end: State) => void;
};

/** `flags` are those at the start. `shown` is the end as the kernel shows it. */
export type Outcome = {
  readonly start: State;
  readonly end: State;
  readonly shown: IdSets;
  readonly flags: Flags;
};

export function checkMayChange(action: string): void {
  libc();
  if (Bun.isMainThread) return;
  const message = `Cannot ${action} in a Worker: the identity belongs to the whole process. Change it on the main thread.`;
  throw new CredentialError("ERR_UNSUPPORTED", message);
}

/** Changes every thread, or with `callerOnly` the calling one. */
export function transition(request: Request): Outcome {
  checkMayChange(request.action);
  if (request.callerOnly) return attempt(request.action, () => carryOut(request, callingThread));
  const { filesystemUser, allowForeignThreads = false } = memory();
  if (filesystemUser)
    throw conflict(request.action, "a withFilesystemUser body is running. Do this after it returns.");
  return attempt(request.action, () =>
    withTasks((tasks) => {
      const reach = new AllThreads(tasks, request.allowForeignThreads ?? allowForeignThreads);
      return carryOut(request, reach, () => request.jail?.verify(tasks));
    }),
  );
}

function explainUnknown(what: string): string {
  const cure =
    what === "group"
      ? 'Pass groups: "keep", or give the group up with setGroups first.'
      : "Drop for good instead.";
  return `the process has a ${what} that its user namespace may not map, and nothing can set such an ID. ${cure}`;
}

export function noWayBack(what: string): CredentialError {
  return new CredentialError("ERR_UNSUPPORTED", `there would be no way back: ${explainUnknown(what)}`);
}

function carryOut(request: Request, reach: Reach, verifyJail?: () => void): Outcome {
  const start = reach.read();
  const flags = readFlags();
  const end = request.target(start);
  const unsettable = findUnsettable(start, end);
  if (unsettable) throw new CredentialError("ERR_UNSUPPORTED", explainUnknown(unsettable));
  const lost = request.scope === "enter" && findUnsettable(end, start);
  if (lost) throw noWayBack(lost);
  const steps = plan(start, end, request);
  refuseEarly(steps, request.scope === "enter" ? plan(end, start, request) : [], end);
  reach.prepare(
    start,
    steps.map(({ call }) => call),
    request.scope !== undefined,
  );

  // An unknown ID that was replaced can read the same afterwards, so no read-back would notice its loss.
  let hasLostId = false;
  try {
    for (const step of steps) {
      run(step, reach, end);
      hasLostId ||= findUnsettable(step.call.effect(step.before), step.before) !== undefined;
    }
    reach.verify(end);
    verifyJail?.();
    request.prove?.(start, end);
    writeFlags({ ...flags, dumpable: request.dumpable });
    if (!request.callerOnly) markKnown(end);
    return { start, end, shown: asShown(end), flags };
  } catch (error) {
    const rolledBack =
      steps.length === 0 || (rollBack(start, flags, reach, request) && !request.jail?.entered && !hasLostId);
    throw Object.assign(error as Error, { rolledBack });
  }
}

function refuseEarly(steps: readonly Step[], wayBack: readonly Step[], end: State): void {
  for (const step of [...steps, ...wayBack]) {
    const obstacle = findObstacle(step.call, step.before, end);
    if (!obstacle) continue;
    if (mayBeAllowed(step.call, step.before)) continue;
    // Nothing changes before the first step, so there the kernel can speak for itself.
    if (step === steps[0] && step.call.spread) return;
    const error = refusal(step.call.name, obstacle.errno, "would fail", obstacle.advice);
    if (steps.includes(step)) throw error;
    throw new CredentialError("ERR_UNSUPPORTED", `there would be no way back: ${error.message}`);
  }
}

function run({ call, before }: Step, reach: Reach, end: State): void {
  try {
    reach.run(call);
  } catch (error) {
    if (error instanceof CredentialError && error.errno) {
      const advice = findObstacle(call, before, end)?.advice;
      error.message += ` ${advice ?? "Its usual conditions hold, so check for a seccomp filter or a security module."}`;
    }
    throw error;
  }
}

function rollBack(start: State, flags: Flags, reach: Reach, { callerOnly }: Request): boolean {
  const succeeds = (attempt: () => void): boolean => {
    try {
      attempt();
      return true;
    } catch {
      return false;
    }
  };
  // One refused step doesn't stop the others. The read-back decides.
  const restored = succeeds(() => {
    for (const { call } of plan(reach.read(), start, { regain: true, callerOnly }))
      succeeds(() => reach.run(call));
    reach.verify(start);
  });
  // A process that is left half changed must not become dumpable.
  return succeeds(() => writeFlags(restored ? flags : { ...flags, dumpable: undefined })) && restored;
}
