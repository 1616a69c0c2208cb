// Ends the process when nothing catches a failed drop.
// Under --hot, --watch or a catch-all handler, the error alone would leave a server listening, and still root.
import { slot } from "../../model/slot.js";
import { IS_BUN, system } from "../../system/index.js";

const fatal = slot<{ errors?: WeakSet<object> }>("fatal errors", () => ({}));

// Unlike process.exit, this ends every thread from a Worker too.
function exitNow(): void {
  try {
    system().exit(1);
  } catch {
    // There is no libc to call, on another system or without the JIT.
  }
  process.exit(1);
}

function exitIfFatal(error: unknown): void {
  if (!fatal().errors?.has(error as object)) return;
  try {
    console.error(error);
    // The application's exit listeners run, but don't get the last word on the status.
    if (!IS_BUN || Bun.isMainThread) process.once("exit", exitNow).exit(1);
  } finally {
    exitNow();
  }
}

function onRejection(reason: unknown): void {
  exitIfFatal(reason);
  if (process.listenerCount("unhandledRejection") > 1) return;
  // Listening switched off Bun's own response to other rejections, so step aside and hand this one back.
  setImmediate(() => {
    process.off("unhandledRejection", onRejection);
    Promise.reject(reason);
    setImmediate(listenForRejections);
  });
}

function listenForRejections(): void {
  process.off("unhandledRejection", onRejection);
  process.prependListener("unhandledRejection", onRejection);
}

function exitIfUncaught(error: object): void {
  const shared = fatal();
  if (!shared.errors) {
    shared.errors = new WeakSet();
    process.prependListener("uncaughtExceptionMonitor", exitIfFatal);
    listenForRejections();
  }
  shared.errors.add(error);
}

/** Runs `body`. If it throws and nothing catches the error, the process ends with status 1. */
export function fatally<T>(body: () => T): T {
  try {
    return body();
  } catch (error) {
    if (error instanceof Error) exitIfUncaught(error);
    throw error;
  }
}
