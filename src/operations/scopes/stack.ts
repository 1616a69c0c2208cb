// Decides whether a scope nests, shares a switch or conflicts, and restores when the last holder leaves.

import type { AsyncLocalStorage } from "node:async_hooks";
import type { Resolved } from "../../model/accounts.js";
import { type CredentialError, succeeds } from "../../model/errors.js";
import { slot } from "../../model/slot.js";
import type { State } from "../../model/state.js";
import { system } from "../../system/index.js";
import { conflict } from "../../transition/failure.js";
import { checkCaller, checkNotBorrowing } from "../../transition/guards.js";
import { checkRoomToChange, checkRoomToRestore } from "../../transition/stack-room.js";
import { type Outcome, transition } from "../../transition/transition.js";

/** One change of identity, shared by every scope that holds it. A test wrapper's has a symbol as its key. */
export type Switch = Outcome & { readonly key: string | symbol; readonly holds: Set<Hold> };

/** One open scope. `outer` is the scope in whose body it was opened. */
export type Hold = { readonly switch: Switch; readonly outer: Hold | undefined };

export const scopes = slot<{
  /** The switches in force, outermost first. */
  readonly switches: Switch[];
  context?: AsyncLocalStorage<Hold>;
}>("scopes", () => ({ switches: [] }));

const IN_A_TEST =
  "a wrapped test is running, and has to get its identity back. " +
  'Test a drop in a child process, as under "Testing a drop" in bun-privileges/docs/testing.md.';

export function checkNoScope(action: string): void {
  const open = scopes().switches.filter(({ holds }) => holds.size > 0);
  if (open.some(({ key }) => typeof key === "symbol")) throw conflict(action, IN_A_TEST);
  if (open.length > 0) throw conflict(action, "a scope is open. End it before dropping.");
}

/** After a drop, a scope that failed to restore has nothing to go back to. */
export function forgetScopes(): void {
  scopes().switches.length = 0;
}

/** Equal for scopes that may share a switch. */
export function keyOf({ uid, gid, groups, keepsUnknownGroup }: Resolved): string {
  // Kept groups may include one that only reads as the gid that another scope asks for.
  return `${uid}:${gid}:${groups}${keepsUnknownGroup ? ":kept" : ""}`;
}

function enclosingHolds(): Hold[] {
  const holds: Hold[] = [];
  for (let hold = scopes().context?.getStore(); hold; hold = hold.outer) {
    if (hold.switch.holds.has(hold)) holds.push(hold);
  }
  // A wrapped test is the only one running, so all code counts as its body.
  for (const { key, holds: wrappers } of scopes().switches)
    if (typeof key === "symbol") holds.push(...wrappers);
  return holds;
}

/** The switch that a scope for `key` would share, if any. Throws if it can neither share nor nest. */
export function findShared(action: string, key: string | symbol): Switch | undefined {
  const { switches } = scopes();
  const [top, below] = [switches.at(-1), switches.at(-2)];
  if (!top) return undefined;
  const enclosing = enclosingHolds();
  if (top.key === key && (!below || enclosing.some((hold) => hold.switch === below))) return top;
  if ([...top.holds].every((hold) => enclosing.includes(hold))) return undefined;
  const perThread = succeeds(() => system().require("filesystem IDs"))
    ? " Or use withFilesystemUser throughout."
    : "";
  const reason =
    `another scope has the process as uid ${top.end.uid.effective}. ` +
    `Wait for it to end, or nest this in a withUser body that holds it alone.${perThread}`;
  throw conflict(action, reason);
}

export function enterScope(
  action: string,
  key: string | symbol,
  target: (start: State, isNested: boolean) => State,
  dumpable?: number,
): Hold {
  checkRoomToChange();
  checkCaller(action);
  const { switches } = scopes();
  const shared = findShared(action, key);
  // A scope that shares is verified too.
  const outcome = transition({
    action,
    target: (start) => shared?.end ?? target(start, switches.length > 0),
    regain: true,
    scope: "enter",
    dumpable,
  });
  const held = shared ?? { ...outcome, key, holds: new Set() };
  if (!shared) switches.push(held);
  const hold = { switch: held, outer: enclosingHolds()[0] };
  held.holds.add(hold);
  return hold;
}

/** Runs `body` as the scope's own code, which may nest another. */
export function runInside<T>(hold: Hold, body: () => T): T {
  const state = scopes();
  // Loaded here, since it would slow every start.
  state.context ??= new (process.getBuiltinModule("node:async_hooks").AsyncLocalStorage)<Hold>();
  return state.context.run(hold, body);
}

export function restoreStart({ start, dumpable }: Outcome, callerOnly = false): void {
  transition({
    action: "restore the identity",
    target: () => start,
    scope: "leave",
    callerOnly,
    regain: true,
    dumpable,
  });
}

/** Ends the switch at `depth` and all above it, whoever holds them. */
export function unwind(depth: number): void {
  const ended = scopes().switches.splice(depth);
  for (const { holds } of ended) holds.clear();
  if (!ended[0]) return;
  try {
    restoreStart(ended[0]);
  } catch (error) {
    // A thread was in the way, and may not be next time. Until then, the start must not be forgotten.
    const { code, rolledBack } = error as CredentialError;
    if (code === "ERR_VERIFICATION_FAILED" && rolledBack) scopes().switches.push(ended[0]);
    throw error;
  }
}

export function leaveScope(hold: Hold): void {
  checkRoomToRestore();
  const { switches } = scopes();
  checkNotBorrowing("end the scope");
  const isUnrestored = hold.switch.holds.size === 0 && switches.at(-1) === hold.switch;
  if (!hold.switch.holds.delete(hold) && !isUnrestored) return;
  const depth = switches.findLastIndex(({ holds }) => holds.size > 0) + 1;
  // Restoring now would hand root to the inner scope's code. It happens when that scope ends.
  if (hold.switch.holds.size === 0 && switches.indexOf(hold.switch) < depth) {
    throw conflict(
      "end the scope",
      "one that was opened inside it is still open. Await or restore that one first.",
    );
  }
  unwind(depth);
}
