// Chooses the system, once, on first use.

import { unsupported } from "../model/errors.js";
import { freebsd } from "./freebsd/index.js";
import { linux } from "./linux/index.js";
import type { System } from "./system.js";

export const IS_BUN = typeof Bun !== "undefined";

const GUARD = "For a file that an ordinary user can run here too, put the call under `if (isPrivileged())`.";

let choice: { readonly found: System | undefined } | undefined;

function forPlatform(platform: string): System | undefined {
  if (process.arch !== "x64" && process.arch !== "arm64") return undefined;
  if (platform === "linux") return linux;
  return platform === "freebsd" ? freebsd : undefined;
}

export function findSystem(): System | undefined {
  if (choice) return choice.found;
  const found = forPlatform(process.platform);
  if (found) choice = { found };
  return found;
}

/** Public calls ask for this first, because on another runtime or system that is the error to report. */
export function system(): System {
  if (!IS_BUN) throw unsupported(`This call needs Bun 1.4 or later, and can't run under Node. ${GUARD}`);
  const found = findSystem();
  if (found) return found;
  throw unsupported(
    `bun-privileges needs Linux or FreeBSD on x64 or arm64, not ${process.platform} on ${process.arch}. ${GUARD}`,
  );
}

/** For the test helpers, which have a better witness than `process.platform`. */
export function useSystem(found: System | undefined): void {
  choice = { found };
}
