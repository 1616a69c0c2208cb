// Says in one line what --chown left, and why.

import type { ChownResult } from "../index.js";
import { orUndefined, quote } from "../model/errors.js";
import { readMountPoints } from "../system/command-support.js";
import { reword } from "./advice.js";
import { findAbove, realPathOf } from "./paths.js";
import { say } from "./report.js";

const { lstatSync } = process.getBuiltinModule("node:fs");
const { join } = process.getBuiltinModule("node:path");

/** An entry that was skipped below a path, or that is the path itself. */
type Skipped = { readonly path: string; readonly realPath: string; readonly isTop: boolean };

/** For an entry that is no mount point. */
function explainSkip({ realPath }: Skipped): string {
  const stat = orUndefined(() => lstatSync(realPath));
  if (stat?.isBlockDevice() || stat?.isCharacterDevice()) return "is a device, which is never given away";
  if (stat && !stat.isDirectory() && stat.nlink > 1)
    return "has a hard link outside its --chown path, which would change owner too";
  return "may be an automount point, or was changed during the walk";
}

/** Any other mount, such as the host's socket, is shared on purpose, and a --chown would take it from its owner. */
function isVolume({ realPath }: Skipped): boolean {
  const stat = orUndefined(() => lstatSync(realPath));
  return stat !== undefined && (stat.isDirectory() || stat.isFile());
}

function skippedBelow(top: string, realTop: string, { skipped }: ChownResult): Skipped[] {
  const { length } = top.replace(/(?<!\/)\/+$/, "");
  return skipped.map((path) => ({ path, realPath: join(realTop, path.slice(length)), isTop: path === top }));
}

/** The mounts at and below the read-only ones in `readOnly`, which maps each real path to the path as it was reached. */
function mountsBelow(readOnly: ReadonlyMap<string, string>, points: Iterable<string>): Skipped[] {
  return [...points].flatMap((realPath) => {
    const above = findAbove(realPath, readOnly);
    return above === undefined
      ? []
      : { path: readOnly.get(above) + realPath.slice(above.length), realPath, isTop: false };
  });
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
  const met = walks.flatMap((walk) => walk.skipped.filter(isMount));
  // Nobody expects to write to a read-only mount below a path, even if it has a --chown of its own.
  const readOnly = new Map(
    met.filter(({ realPath }) => mountPoints.get(realPath)).map(({ realPath, path }) => [realPath, path]),
  );
  const counted = walks.filter(({ top }) => !readOnly.has(top));
  // But a writable one may lie below it. If that has a --chown of its own, it has been dealt with there.
  const tops = new Set(walks.map(({ top }) => top));
  const mounts = [...met, ...mountsBelow(readOnly, mountPoints.keys())]
    .filter(({ realPath }) => !mountPoints.get(realPath) && !tops.has(realPath))
    .filter(isVolume);
  const others = counted.flatMap((walk) => walk.skipped.filter((entry) => !isMount(entry)));
  const skipped = new Set(mounts.map(({ realPath }) => realPath)).size + others.length;
  const failed = counted.flatMap((walk) => walk.failed);

  const [mount, other] = [mounts[0], others[0]];
  const examples = [
    failed[0] && reword(failed[0].message),
    mount && `${quote(mount.path)} is another mount, and needs its own --chown.`,
    other && `${quote(other.path)} ${explainSkip(other)}.`,
  ].filter(Boolean);
  if (examples.length === 0) return;
  say(`--chown: ${skipped} skipped, ${failed.length} failed. First: ${examples.join(" Also: ")}`);
}
