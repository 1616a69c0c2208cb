// Says when a transition may not begin.

import { unsupported } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { IS_BUN, system } from "../system/index.js";
import { attempt, conflict } from "./failure.js";

const IS_OLD_BUN = IS_BUN && Bun.semver.order(Bun.version, "1.4.0") < 0;

/** What holds for all transitions for the time being. */
export const conditions = slot<{
  /** Names the identity that the calling thread has borrowed on its own, while it has. */
  borrowed?: string | undefined;
  /** Set by the test helpers, for scopes inside tests. */
  allowForeignThreads?: boolean;
}>("conditions", () => ({}));

// Before 1.4, libc's signal can wake a thread that the engine has suspended, and hang the process.
function checkBunVersion(): void {
  if (IS_OLD_BUN)
    throw unsupported(`this needs Bun 1.4 or later, and this is Bun ${Bun.version}. Upgrade Bun.`);
}

/** Only the main thread of a supported Bun may change the identity. */
export function checkCaller(action: string): void {
  system();
  attempt(action, checkBunVersion);
  if (Bun.isMainThread) return;
  throw unsupported(
    `Cannot ${action} in a Worker: the identity belongs to the whole process. Change it on the main thread.`,
  );
}

export function checkNotBorrowing(action: string): void {
  if (conditions().borrowed)
    throw conflict(action, "a withFilesystemUser body is running. Do this after it returns.");
}
