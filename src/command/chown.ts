// The option --chown: checks each path, and gives it to the user.

import type { Identity } from "../index.js";
import * as library from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { reportLeftovers } from "./leftovers.js";
import { absolute, findAbove, realPathOf, whyNotWritable } from "./paths.js";
import { stop } from "./report.js";

const { existsSync, lstatSync } = process.getBuiltinModule("node:fs");
const { dirname } = process.getBuiltinModule("node:path");

/** `path` if it has an entry, even a link that leads nowhere, and otherwise the nearest folder above that has. */
function nearestEntry(path: string): string {
  return lstatSync(path, { throwIfNoEntry: false }) ? path : nearestEntry(dirname(path));
}

/** Whether `path` is missing from a folder in one of `tops`, like a second volume that nobody mounted. */
function isMissingInside(path: string, tops: ReadonlySet<string>): boolean {
  const whole = absolute(path);
  const nearest = orUndefined(() => nearestEntry(whole));
  if (nearest === undefined || nearest === whole || !existsSync(nearest)) return false;
  return findAbove(realPathOf(nearest), tops) !== undefined;
}

/** Returns whether there is anything to give. It throws for a bad path. */
function check(path: string, tops: ReadonlySet<string>, identity: Identity): boolean {
  try {
    // With everything excluded, this changes nothing.
    library.chownTree(path, identity, { bestEffort: true, exclude: ["."] });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
    if (isMissingInside(path, tops)) return false;
    // A link in /proc, as behind /dev/stdout, can lead to a file and yet name no path.
    if (!existsSync(path)) throw error;
    const cure = "Leave that --chown out, and have the command use the open descriptor.";
    stop(`Cannot give away ${quote(path)}: it leads to something with no path, such as a pipe. ${cure}`);
  }
}

/** Returns the paths at which there is something to give. A bad one stops the start before any change. */
export function checkPaths(paths: readonly string[], identity: Identity): string[] {
  const tops = new Set(paths.map(realPathOf));
  return paths.filter((path) => check(path, tops, identity));
}

/** For a start without root: the paths that it can't write to, but for those that root too would pass over in silence. */
export function findUnwritable(paths: readonly string[]): string[] {
  const tops = new Set(paths.map(realPathOf));
  return paths.filter((path) => {
    const code = whyNotWritable(path);
    if (code === "ENOENT") return !isMissingInside(path, tops);
    if (code === "EROFS") return findAbove(dirname(realPathOf(path)), tops) === undefined;
    // `access` takes no account of an ordinary user's capabilities.
    if (code === "EACCES")
      return !orUndefined(library.currentCapabilities)?.effective.includes("CAP_DAC_OVERRIDE");
    return code !== undefined;
  });
}

export function give(paths: readonly string[], identity: Identity): void {
  const results = paths.map((path) => library.chownTree(path, identity, { bestEffort: true }));
  if (results.some(({ skipped, failed }) => skipped.length + failed.length > 0))
    reportLeftovers(paths, results);
}
