// Chooses the system, once, on first use.

import { unsupported } from "../model/errors.js";
import { linux } from "./linux/index.js";
import type { System } from "./system.js";

let choice: { readonly found: System | undefined } | undefined;

function forPlatform(platform: string): System | undefined {
  if (process.arch !== "x64" && process.arch !== "arm64") return undefined;
  if (platform === "linux") return linux;
  // Loaded here, so that Linux's start-up doesn't pay for it.
  return platform === "freebsd" ? require("./freebsd/index.js").freebsd : undefined;
}

export function findSystem(): System | undefined {
  if (choice) return choice.found;
  const found = forPlatform(process.platform);
  if (found) choice = { found };
  return found;
}

/** Public calls ask for this first, because on another system that is the error to report. */
export function system(): System {
  const found = findSystem();
  if (found) return found;
  throw unsupported(
    `bun-privileges needs Linux or FreeBSD on x64 or arm64, not ${process.platform} on ${process.arch}.`,
  );
}

/** For the test helpers, which have a better witness than `process.platform`. */
export function useSystem(found: System | undefined): void {
  choice = { found };
}
