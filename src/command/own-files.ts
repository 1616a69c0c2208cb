// Warns if the user could change what root runs at the next start. Call it as the user.

import { orUndefined, quote } from "../model/errors.js";
import { placesOf } from "./exec.js";
import { MANIFEST } from "./options.js";
import { say } from "./report.js";
import { SCRIPT } from "./start.js";

const { accessSync, constants, existsSync, statSync } = process.getBuiltinModule("node:fs");
const { resolve } = process.getBuiltinModule("node:path");

const S_ISVTX = 0o1000;

function canChange(path: string, uid: number): boolean {
  const stat = orUndefined(() => statSync(path, { throwIfNoEntry: false }));
  const isOwn = stat?.uid === uid;
  if (!stat || !(isOwn || stat.mode & (constants.S_IWGRP | constants.S_IWOTH))) return false;
  try {
    accessSync(path, constants.W_OK);
    // In a sticky folder, such as /tmp, others' files can't be replaced.
    return isOwn || !(stat.mode & S_ISVTX);
  } catch (error) {
    // An owner can change the mode.
    return isOwn && (error as NodeJS.ErrnoException).code !== "EROFS";
  }
}

export function warnIfReplaceable(uid: number): void {
  // The script runs the first bun on PATH, so every place before that one counts too.
  const places = SCRIPT === undefined ? [] : placesOf("bun");
  const named = [MANIFEST, SCRIPT ?? Bun.main, ...places.slice(0, places.findIndex(existsSync) + 1)];
  // The cache lacks the module that is running.
  const main = [Bun.main, `${import.meta.dir}/main.js`, `${import.meta.dir}/main.ts`];
  const loaded = [...main, ...Object.keys(require.cache).filter((name) => name.startsWith("/"))];
  const paths = new Set([...loaded, process.execPath, ...named.map((name) => resolve(name))]);
  // The loop reaches what it adds, and so every folder above.
  for (const path of paths) {
    paths.add(path.slice(0, path.lastIndexOf("/")) || "/");
    if (!canChange(path, uid)) continue;
    const cure = "Keep this command, Bun and PATH's folders where only root can write.";
    say(`uid ${uid} can change ${quote(path)}, and so what root runs at the next start. ${cure}`);
    return;
  }
}
