// Says in one line what --chown left, and why.

import type { ChownResult } from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { reword } from "./advice.js";
import { say } from "./report.js";

const { lstatSync, readFileSync, realpathSync } = process.getBuiltinModule("node:fs");
const { join } = process.getBuiltinModule("node:path");

/** An entry that was skipped below a path, or that is the path itself. */
type Skipped = { readonly path: string; readonly realPath: string; readonly isTop: boolean };

export const realPathOf = (path: string): string => orUndefined(() => realpathSync.native(path)) ?? path;

/** Each mount point, and whether it is read-only. Of several mounts at one point, the last is on top. */
function readMountPoints(): Map<string, boolean> {
  const table = orUndefined(() => readFileSync("/proc/self/mountinfo", "utf8")) ?? "";
  const fromOctal = (_: string, digits: string): string => String.fromCharCode(Number.parseInt(digits, 8));
  const mounts = table.split("\n").map((line) => {
    // The fifth field is the mount point. The sixth has the mount's options, and the last has the filesystem's.
    const [point = "", ...rest] = line.split(" ").slice(4);
    const isReadOnly = [rest[0], rest.at(-1)].some((options) => options?.split(",")[0] === "ro");
    return [point.replace(/\\(\d{3})/g, fromOctal), isReadOnly] as const;
  });
  return new Map(mounts);
}

/** For an entry that is no mount point. */
function explainSkip({ realPath }: Skipped): string {
  const stat = orUndefined(() => lstatSync(realPath));
  if (stat?.isBlockDevice() || stat?.isCharacterDevice()) return "is a device, which is never given away";
  if (stat && !stat.isDirectory() && stat.nlink > 1)
    return "has a hard link outside its --chown path, which would change owner too";
  return "may be an automount point, or was changed during the walk";
}

function skippedBelow(top: string, realTop: string, { skipped }: ChownResult): Skipped[] {
  const { length } = top.replace(/(?<!\/)\/+$/, "");
  return skipped.map((path) => ({ path, realPath: join(realTop, path.slice(length)), isTop: path === top }));
}

/** `results` has one for each of `paths`. */
export function reportLeftovers(paths: readonly string[], results: readonly ChownResult[]): void {
  const walks = results.map((result, at) => {
    const path = paths[at] as string;
    // The walk follows no link, so only the top has to be resolved.
    const top = realPathOf(path);
    return { top, skipped: skippedBelow(path, top, result), failed: result.failed };
  });
  const mountPoints = readMountPoints();
  const isMount = ({ realPath, isTop }: Skipped): boolean => !isTop && mountPoints.has(realPath);
  const mounts = walks.flatMap((walk) => walk.skipped.filter(isMount)).map(({ realPath }) => realPath);
  // Nobody expects to write to a read-only mount below a path, even if it has a --chown of its own.
  const readOnly = mounts.filter((point) => mountPoints.get(point));
  const counted = walks.filter(({ top }) => !readOnly.includes(top));
  // Any other mount that has a --chown of its own has been dealt with there.
  const settled = [...readOnly, ...walks.map(({ top }) => top)];
  const skipped = counted
    .flatMap((walk) => walk.skipped)
    .filter((entry) => !(isMount(entry) && settled.includes(entry.realPath)));
  const failed = counted.flatMap((walk) => walk.failed);

  const [mount, other] = [skipped.find(isMount), skipped.find((entry) => !isMount(entry))];
  const examples = [
    failed[0] && reword(failed[0].message),
    mount && `${quote(mount.path)} is another mount, and needs its own --chown.`,
    other && `${quote(other.path)} ${explainSkip(other)}.`,
  ].filter(Boolean);
  if (examples.length === 0) return;
  say(`--chown: ${skipped.length} skipped, ${failed.length} failed. First: ${examples.join(" Also: ")}`);
}
