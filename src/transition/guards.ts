// Says when a transition may not begin.

import { unsupported } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { system } from "../system/index.js";
import { conflict } from "./failure.js";

/** What holds for all transitions for the time being. */
export const conditions = slot<{
  /** Names the identity that the calling thread has borrowed on its own, while it has. */
  borrowed?: string | undefined;
  /** Set by the test helpers, for scopes inside tests. */
  allowForeignThreads?: boolean;
}>("conditions", () => ({}));

export function checkMainThread(action: string): void {
  system();
  if (Bun.isMainThread) return;
  throw unsupported(
    `Cannot ${action} in a Worker: the identity belongs to the whole process. Change it on the main thread.`,
  );
}

export function checkNotBorrowing(action: string): void {
  if (conditions().borrowed)
    throw conflict(action, "a withFilesystemUser body is running. Do this after it returns.");
}
