// Warns if the user could change what root runs at the next start. That is a help, and no proof.
//
// It takes two looks. Root finds the files whose owner or mode is suspect, since only root can see into its own folders.
// After the drop, the kernel says whether the user really can write to one of them.

import { orUndefined, quote } from "../model/errors.js";
import { MANIFEST } from "./options.js";
import { absolute, isProgram, type Place, placesOf, Ways } from "./paths.js";
import { say } from "./report.js";
import { SCRIPT, VARIABLES } from "./script.js";

const { accessSync, constants, existsSync, statSync } = process.getBuiltinModule("node:fs");

const S_ISVTX = 0o1000;
/** Stands for any library in a folder. As there is no such file, whoever can add a name to the folder could make it. */
const ANY_LIBRARY = "any-library.so";
/** The program's own folder. Any other path that starts with a dollar sign is relative to the working directory. */
const ORIGIN = /^\$(ORIGIN\b|\{ORIGIN\})/;

export type Suspect = Place & { readonly cure: string };

function ownFiles(): string[] {
  // require.cache doesn't list the main module.
  const main = [Bun.main, `${import.meta.dir}/main.js`, `${import.meta.dir}/main.ts`];
  const modules = Object.keys(require.cache).filter((name) => name.startsWith("/"));
  return [...main.filter(existsSync), ...modules, MANIFEST, process.execPath, SCRIPT ?? Bun.main];
}

function isRunningBun(path: string): boolean {
  // A wrapper that starts Bun by its path leaves nothing to search for.
  if (process.argv0.includes("/")) return path === process.argv0;
  if (!isProgram(path)) return false;
  const [file, bun] = [path, process.execPath].map((name) => orUndefined(() => statSync(name)));
  return file?.ino === bun?.ino && file?.dev === bun?.dev;
}

/** The script runs the first bun on PATH that works, so every place before that one counts too. */
function placesOfBun(): string[] {
  if (SCRIPT === undefined) return [];
  const places = placesOf("bun");
  // No place after the match is looked at, since it may be a mount that doesn't answer.
  // If none is the Bun that is running, the first program is a wrapper.
  const found = places.find(isRunningBun) ?? places.find(isProgram);
  return found === undefined ? places : places.slice(0, places.indexOf(found) + 1);
}

/** What the loader may load into the shell and into Bun. See ld.so(8). */
function libraries(): string[] {
  const entries = (name: string, separator: RegExp): string[] =>
    VARIABLES[name] ? VARIABLES[name].split(separator) : [];
  const named = [...entries("LD_PRELOAD", /[:\s]/), ...entries("LD_AUDIT", /:/)].filter(Boolean);
  const searched = [ANY_LIBRARY, ...named.filter((name) => !name.includes("/"))];
  const inFolders = entries("LD_LIBRARY_PATH", /[:;]/).flatMap((folder) =>
    searched.map((name) => `${folder || "."}/${name}`),
  );
  return [...named.filter((name) => name.includes("/")), ...inFolders].filter((path) => !ORIGIN.test(path));
}

/** The files that `paths` lead to, and the folders in which a name on the way to them could be replaced. */
function placesBehind(paths: readonly string[], uid: number): Place[] {
  const ways = new Ways();
  // A relative path is followed from here too, since the user stays here even if a folder above is closed to it.
  const forms = paths.flatMap((path) => (path.startsWith("/") ? path : [path, `${absolute(".")}/${path}`]));
  const files = forms.flatMap((path) => ways.follow(path) ?? []);
  // In a sticky folder, such as /tmp, the user can add a name or replace its own link, but not replace others' files.
  const open = ways.steps.filter(({ folder, entry }) => {
    const isSticky = folder.stat !== undefined && folder.stat.mode & S_ISVTX && folder.stat.uid !== uid;
    return !isSticky || !entry.stat || (entry.stat.isSymbolicLink() && entry.stat.uid === uid);
  });
  return [...files, ...open.map(({ folder }) => folder)];
}

/** Call it as root. */
export function findSuspects(uid: number): Suspect[] {
  const cures: [paths: string[], cure: string][] = [
    [ownFiles(), "Keep this command and Bun where only root can write."],
    [placesOfBun(), "Root looks for bun there. Take it off PATH, or let only root write to it."],
    [
      libraries(),
      "Root loads libraries from there. Check LD_PRELOAD, LD_AUDIT and LD_LIBRARY_PATH, where an empty entry is the working directory.",
    ],
  ];
  const isSuspect = ({ stat }: Place): boolean =>
    stat !== undefined && (stat.uid === uid || (stat.mode & (constants.S_IWGRP | constants.S_IWOTH)) !== 0);
  return cures.flatMap(([paths, cure]) =>
    placesBehind(paths, uid)
      .filter(isSuspect)
      .map((place) => ({ ...place, cure })),
  );
}

function canChange({ path, stat }: Place, uid: number): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch (error) {
    // An owner can change the mode.
    return stat?.uid === uid && existsSync(path) && (error as NodeJS.ErrnoException).code !== "EROFS";
  }
}

/** Call it as the user. */
export function warnOfSuspects(suspects: readonly Suspect[], uid: number): void {
  const found = suspects.find((suspect) => canChange(suspect, uid));
  if (!found) return;
  const path = quote(absolute(found.path));
  say(`uid ${uid} can change ${path}, and so what root runs at the next start. ${found.cure}`);
}
