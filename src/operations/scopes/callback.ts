// Runs a caller's function between a switch and its restore.
import { invalid, orUndefined } from "../../model/errors.js";

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  // A Proxy may throw on a key that it doesn't know. Asking with `in` would miss one that makes its `then` on demand.
  return typeof orUndefined(() => (value as PromiseLike<unknown> | undefined)?.then) === "function";
}

export function checkBody(body: unknown): string {
  if (typeof body !== "function") throw invalid("body", body, "Pass a function.");
  const kind = `${Reflect.get(body, Symbol.toStringTag)}`;
  if (!kind.endsWith("GeneratorFunction")) return kind;
  throw invalid(
    "body",
    body,
    "A generator's code would run after the scope has ended. Pass a plain function.",
  );
}

function endOrThrow(end: () => void, details: { cause?: unknown }): void {
  try {
    end();
  } catch (error) {
    // Whatever the restore went back to, it isn't the state that the caller started in.
    throw Object.assign(error as Error, { rolledBack: false }, details);
  }
}

/** Ends a scope whose body threw. If that fails too, it matters more, and carries the body's error as `cause`. */
export function endAndThrow(end: () => void, cause: unknown): never {
  endOrThrow(end, { cause });
  throw cause;
}

/** Calls `end` once `body` has returned or thrown, or its promise has settled. */
export function runThenEnd(body: () => unknown, end: () => void): unknown {
  const finish = (result: unknown): unknown => {
    endOrThrow(end, {});
    return result;
  };
  let result: unknown;
  try {
    result = body();
    if (isThenable(result)) return Promise.resolve(result).then(finish, (error) => endAndThrow(end, error));
  } catch (error) {
    endAndThrow(end, error);
  }
  return finish(result);
}
