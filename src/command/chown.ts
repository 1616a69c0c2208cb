// The option --chown: checks each path, and gives it to the user.

import type { Identity } from "../index.js";
import * as library from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { realPathOf, reportLeftovers } from "./leftovers.js";
import { absolute } from "./paths.js";
import { stop } from "./report.js";

const { existsSync, lstatSync } = process.getBuiltinModule("node:fs");
const { dirname } = process.getBuiltinModule("node:path");

/** `path` if it has an entry, even a link that leads nowhere, and otherwise the nearest folder above that has. */
function nearestEntry(path: string): string {
  return lstatSync(path, { throwIfNoEntry: false }) ? path : nearestEntry(dirname(path));
}

/** Whether `path` is missing from a folder in one of `tops`, like a second volume that nobody mounted. */
function isMissingInside(path: string, tops: readonly string[]): boolean {
  const whole = absolute(path);
  const nearest = orUndefined(() => nearestEntry(whole));
  if (nearest === undefined || nearest === whole || !existsSync(nearest)) return false;
  const folder = realPathOf(nearest);
  return tops.some((top) => `${folder}/`.startsWith(`${realPathOf(top)}/`));
}

/** Returns whether there is anything to give. It throws for a bad path. */
function check(path: string, paths: readonly string[], identity: Identity): boolean {
  try {
    // With everything excluded, this changes nothing.
    library.chownTree(path, identity, { bestEffort: true, exclude: ["."] });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
    if (isMissingInside(path, paths)) return false;
    // A link in /proc, as behind /dev/stdout, can lead to a file and yet name no path.
    if (!existsSync(path)) throw error;
    const cure = "Leave that --chown out, and have the command use the open descriptor.";
    stop(`Cannot give away ${quote(path)}: it leads to something with no path, such as a pipe. ${cure}`);
  }
}

export function give(named: readonly string[], identity: Identity): void {
  // A bad path stops the start before any change.
  const paths = named.filter((path) => check(path, named, identity));
  const results = paths.map((path) => library.chownTree(path, identity, { bestEffort: true }));
  if (results.some(({ skipped, failed }) => skipped.length + failed.length > 0))
    reportLeftovers(paths, results);
}
