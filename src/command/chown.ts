// The option --chown: gives each path to the user, and says in one line what was left, and why.

import type { Identity } from "../index.js";
import * as library from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { reword } from "./advice.js";
import { say, stop } from "./report.js";

const { existsSync, lstatSync, readFileSync, realpathSync } = process.getBuiltinModule("node:fs");
const { join } = process.getBuiltinModule("node:path");

/** An entry that was skipped below a path, or that is the path itself. */
type Skipped = { readonly path: string; readonly realPath: string; readonly isTop: boolean };

function check(path: string, identity: Identity): void {
  try {
    // With everything excluded, this changes nothing.
    library.chownTree(path, identity, { bestEffort: true, exclude: ["."] });
  } catch (error) {
    // A link in /proc, as behind /dev/stdout, can lead to a file and yet name no path.
    if ((error as NodeJS.ErrnoException).code !== "ENOENT" || !existsSync(path)) throw error;
    const cure = "Leave that --chown out, and have the command use the open descriptor.";
    stop(`Cannot give away ${quote(path)}: it leads to something with no path, such as a pipe. ${cure}`);
  }
}

const realPathOf = (path: string): string => orUndefined(() => realpathSync.native(path)) ?? path;

function readMountPoints(): Set<string> {
  const table = orUndefined(() => readFileSync("/proc/self/mountinfo", "utf8")) ?? "";
  const fromOctal = (_: string, digits: string): string => String.fromCharCode(Number.parseInt(digits, 8));
  // The fifth field is the mount point.
  return new Set(
    table.split("\n").map((line) => (line.split(" ")[4] ?? "").replace(/\\(\d{3})/g, fromOctal)),
  );
}

/** For an entry that is no mount point. */
function explainSkip({ realPath }: Skipped): string {
  const stat = orUndefined(() => lstatSync(realPath));
  if (stat?.isBlockDevice() || stat?.isCharacterDevice()) return "is a device, which is never given away";
  if (stat && !stat.isDirectory() && stat.nlink > 1)
    return "has a hard link outside its --chown path, which would change owner too";
  return "may be an automount point, or was changed during the walk";
}

function skippedBelow(top: string, { skipped }: library.ChownResult): Skipped[] {
  // The walk follows no link, so only the top has to be resolved.
  const [realTop, { length }] = [realPathOf(top), top.replace(/(?<!\/)\/+$/, "")];
  return skipped.map((path) => ({ path, realPath: join(realTop, path.slice(length)), isTop: path === top }));
}

/** `results` has one for each of `paths`. */
function report(paths: readonly string[], results: readonly library.ChownResult[]): void {
  const tops = paths.map(realPathOf);
  const all = results.flatMap((result, at) => skippedBelow(paths[at] as string, result));
  const mountPoints = readMountPoints();
  const isMount = ({ realPath, isTop }: Skipped): boolean => !isTop && mountPoints.has(realPath);
  // A mount that has a --chown of its own has been dealt with there.
  const skipped = all.filter((entry) => !(isMount(entry) && tops.includes(entry.realPath)));
  const failed = results.flatMap((result) => result.failed);

  const [mount, other] = [skipped.find(isMount), skipped.find((entry) => !isMount(entry))];
  const examples = [
    failed[0] && reword(failed[0].message),
    mount && `${quote(mount.path)} is another mount, and needs its own --chown.`,
    other && `${quote(other.path)} ${explainSkip(other)}.`,
  ].filter(Boolean);
  if (examples.length === 0) return;
  say(`--chown: ${skipped.length} skipped, ${failed.length} failed. First: ${examples.join(" Also: ")}`);
}

export function give(paths: readonly string[], identity: Identity): void {
  // A bad path stops the start before any change.
  for (const path of paths) check(path, identity);
  const results = paths.map((path) => library.chownTree(path, identity, { bestEffort: true }));
  if (results.some(({ skipped, failed }) => skipped.length + failed.length > 0)) report(paths, results);
}
