// Where a program is looked for, and which folders lie on the way to a file. Nothing here opens a file.

import type { PathLike, Stats } from "node:fs";
import { orUndefined, succeeds } from "../model/errors.js";
import { variable } from "./given.js";

const { accessSync, constants, lstatSync, readlinkSync, realpathSync, statSync } =
  process.getBuiltinModule("node:fs");
const { basename, dirname, join, resolve } = process.getBuiltinModule("node:path");

const DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/** Where to look for a program, in the order of PATH. An empty entry of PATH is the working directory. */
export function placesOf(name: string, folders = variable("PATH")): string[] {
  if (name.includes("/")) return [name];
  return (folders ?? DEFAULT_PATH).split(":").map((folder) => `${folder || "."}/${name}`);
}

/** A folder that has been deleted has no path, so there a relative path stays as it is. */
export const absolute = (path: string): string => orUndefined(() => resolve(path)) ?? path;

export const realPathOf = (path: string): string => orUndefined(() => realpathSync.native(path)) ?? path;

/** `path` itself if it is one of `folders`, or else the nearest of them above it. All are real paths. */
export function findAbove(path: string, folders: Pick<ReadonlySet<string>, "has">): string | undefined {
  if (folders.has(path)) return path;
  return dirname(path) === path ? undefined : findAbove(dirname(path), folders);
}

/** The code of the error that writing to `path` would give, if any. */
export function whyNotWritable(path: string): string | undefined {
  try {
    accessSync(path, constants.W_OK);
    return undefined;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code ?? "EUNKNOWN";
  }
}

const canExecute = (path: PathLike): boolean => succeeds(() => accessSync(path, constants.X_OK));

export function isProgram(path: PathLike): boolean {
  return orUndefined(() => statSync(path, { throwIfNoEntry: false }))?.isFile() === true && canExecute(path);
}

/** A file, by a path that passes through no link. It has no `stat` if it is missing, or out of reach. */
export type Place = { readonly path: string; readonly stat: Stats | undefined };

const look = (path: string): Place => ({
  path,
  stat: orUndefined(() => lstatSync(path, { throwIfNoEntry: false })),
});

/** Follows paths one name at a time, links included, as the kernel does. */
export class Ways {
  /** Each name that was looked up on the way, with the folder that it was looked up in. */
  readonly steps: { readonly folder: Place; readonly entry: Place }[] = [];
  readonly #ends = new Map<string, Place | undefined>();

  /** The file that `path` leads to, if any. */
  follow(path: string): Place | undefined {
    if (!this.#ends.has(path)) {
      // A loop of links comes back to this, and ends.
      this.#ends.set(path, undefined);
      this.#ends.set(path, this.#findEnd(path));
    }
    return this.#ends.get(path);
  }

  #findEnd(path: string): Place | undefined {
    if (path === "/" || path === ".") return look(path);
    const [folder, name] = [this.follow(dirname(path)), basename(path)];
    if (!folder) return undefined;
    const entry = look(join(folder.path, name));
    if (name !== "." && name !== "..") this.steps.push({ folder, entry });
    if (!entry.stat?.isSymbolicLink()) return entry.stat && entry;
    const target = orUndefined(() => readlinkSync(entry.path));
    if (target === undefined) return undefined;
    return this.follow(target.startsWith("/") ? target : `${folder.path}/${target}`);
  }
}

/** The folders on the way to `paths` that this process can't enter. */
export function closedFolders(paths: readonly string[]): string[] {
  const ways = new Ways();
  for (const path of paths) ways.follow(path);
  const folders = ways.steps.filter(({ entry }) => !entry.stat).map(({ folder }) => folder);
  const closed = folders.filter(({ path, stat }) => stat?.isDirectory() && !canExecute(path));
  return [...new Set(closed.map(({ path }) => absolute(path)))];
}
