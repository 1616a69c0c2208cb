// Runs one test body inside a switch, whether it returns, throws, calls `done` or times out.

import { CredentialError, invalid } from "../model/errors.js";
import { DUMPABLE, type State } from "../model/state.js";
import { ordinaryMode } from "../operations/inspect.js";
import { endAndThrow, isThenable, runThenEnd } from "../operations/scopes/callback.js";
import { enterScope, scopes, unwind } from "../operations/scopes/stack.js";
import { system } from "../system/index.js";
import { conditions } from "../transition/guards.js";
import { checkRoomToRestore } from "../transition/stack-room.js";
import { onTestFinished } from "./runner.js";

/** What `test`, `test.each` and the hooks take. */
export type Body = (...args: never[]) => unknown;

/** The identity for one test. */
export type TestScope = {
  readonly action: string;
  readonly isOrdinary: boolean;
  target(start: State, isNested: boolean): State;
  /** Runs after the switch. What it returns runs before the restore. */
  setUp(): () => void;
};

/** Has `onEnd` run when the test ends, and returns false in a concurrent test, where the runner refuses that. */
function tryOnTestEnd(onEnd: () => void): boolean {
  try {
    // It runs after a timeout too, which `finally` doesn't.
    onTestFinished(onEnd);
    return true;
  } catch (error) {
    // Outside a test there is no timeout to fear.
    return !/concurrent/.test(`${error}`);
  }
}

function changesNothing(scope: TestScope): boolean {
  const now = system().readState();
  // No scope changes no_new_privs, which a transition may take to be off where the kernel hides it.
  return Bun.deepEquals(now, {
    ...scope.target(now, scopes().switches.length > 0),
    noNewPrivs: now.noNewPrivs,
  });
}

// The runner adds `done` last, if the body has a parameter for it. Unlike a row's function, it is native.
function isDone(value: unknown): value is (error?: unknown) => void {
  return (
    typeof value === "function" && /^(bound )?done$/.test(value.name) && `${value}`.includes("[native code]")
  );
}

function runScoped(scope: TestScope, body: (args: unknown[]) => unknown, args: unknown[]): unknown {
  const wasOrdinary = ordinaryMode().isOn;
  const depth = scopes().switches.length;
  let isOpen = false;
  let tearDown: (() => void) | undefined;
  const end = (): void => {
    if (!isOpen) return;
    checkRoomToRestore();
    isOpen = false;
    ordinaryMode().isOn = wasOrdinary;
    const tidy = (): void => {
      // Scopes that the test left open end too.
      unwind(depth + 1);
      tearDown?.();
    };
    runThenEnd(tidy, () => unwind(depth));
  };
  if (!tryOnTestEnd(end)) {
    if (changesNothing(scope)) return body(args);
    const message =
      `Cannot ${scope.action} in a concurrent test: the identity belongs to the whole process. ` +
      'Use test.serial, or preload = ["bun-privileges/preload"] in bunfig.toml.';
    throw new CredentialError("ERR_SCOPE_CONFLICT", message);
  }

  conditions().allowForeignThreads = true;
  enterScope(scope.action, Symbol(), scope.target, DUMPABLE);
  isOpen = true;
  ordinaryMode().isOn = scope.isOrdinary;
  const done = args.at(-1);
  const start = (given: unknown[]): unknown => {
    tearDown = scope.setUp();
    return body(given);
  };
  if (!isDone(done)) return runThenEnd(() => start(args), end);

  const finish = (error?: unknown): void => {
    try {
      end();
    } catch (failure) {
      error = Object.assign(failure as Error, { cause: error });
    }
    done(error);
  };
  try {
    const result = start([...args.slice(0, -1), finish]);
    return isThenable(result) ? runThenEnd(() => result, end) : result;
  } catch (error) {
    return endAndThrow(end, error);
  }
}

/** `body` inside the scope that `choose` gives at each call, or as it is where that gives none. */
export function wrap<F extends Body>(body: F, choose: () => TestScope | undefined): F {
  if (typeof body !== "function") throw invalid("test body", body, "Pass a function.");
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const call = (given: unknown[]): unknown => Reflect.apply(body, this, given);
    const scope = choose();
    return scope ? runScoped(scope, call, args) : call(args);
  }
  // The runner passes `done` only if the length asks for it.
  return Object.defineProperty(wrapper, "length", { value: body.length }) as unknown as F;
}
