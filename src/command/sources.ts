// Lists what root runs or loads at each start, with the cure for each if the user can change it.

import { quote } from "../model/errors.js";
import { readOwn, toUtf8 } from "../system/command-support.js";
import { fileIdOf } from "./file-id.js";
import { variable } from "./given.js";
import { MANIFEST } from "./options.js";
import { isProgram, placesOf } from "./paths.js";
import { SCRIPT } from "./script.js";

const { existsSync } = process.getBuiltinModule("node:fs");
const { dirname } = process.getBuiltinModule("node:path");

/** Without a `cure`, these are the command's own files and Bun's. */
export type Source = { readonly paths: readonly string[]; readonly cure?: string };

/** Stands for any library in a folder. As there is no such file, whoever can add a name to the folder could make it. */
const ANY_LIBRARY = "any-library.so";
/** The program's own folder. Any other path that starts with a dollar sign is relative to the working directory. */
const ORIGIN = /^\$(ORIGIN\b|\{ORIGIN\})/;
const LIB = /\$(LIB\b|\{LIB\})/g;
/** glibc expands $LIB to the folder that holds its own library, without the leading /usr. */
const LIBC_FOLDER = /\/(lib[^/]*(\/[^/]+-linux-[^/]+)?)\/libc(\.so\.6|-[\d.]+\.so)$/m;
/** The path on a line of /proc/self/maps that holds code. */
const MAPPED_CODE = /^\S+ ..x. (?:\S+ +){3}(\/.*)$/gm;

function ownFiles(): Source {
  // require.cache doesn't list the main module.
  const main = [Bun.main, `${import.meta.dir}/main.js`, `${import.meta.dir}/main.ts`];
  const modules = Object.keys(require.cache).filter((name) => name.startsWith("/"));
  return { paths: [...main.filter(existsSync), ...modules, MANIFEST, process.execPath, SCRIPT ?? Bun.main] };
}

function isRunningBun(path: string): boolean {
  // A wrapper that starts Bun by its path leaves nothing to search for.
  if (process.argv0.includes("/")) return path === process.argv0;
  return isProgram(path) && fileIdOf(path) === fileIdOf(process.execPath);
}

function cureForFolder(folder: string): string {
  const entry = folder === "." ? 'the entry that is empty or "."' : quote(folder);
  return `Root looks for bun there. Move ${entry} to the end of PATH.`;
}

/** The script runs the first bun on PATH that works, so every place before that one counts too. */
function placesOfBun(): Source[] {
  if (SCRIPT === undefined) return [];
  const places = placesOf("bun");
  // No place after the match is looked at, since it may be a mount that doesn't answer.
  // If none is the Bun that is running, the first program is a wrapper.
  const found = places.find(isRunningBun) ?? places.find(isProgram);
  const earlier = found === undefined ? places : places.slice(0, places.indexOf(found));
  const cure = "Root finds bun there. Put a Bun that only root can change first on PATH.";
  return [
    ...earlier.map((path) => ({ paths: [path], cure: cureForFolder(dirname(path)) })),
    { paths: found === undefined ? [] : [found], cure },
  ];
}

/** What the loader may load into the shell and into Bun. See ld.so(8). */
function libraries(): Source[] {
  const entries = (name: string, separator: RegExp): { name: string; entry: string }[] =>
    (variable(name) || undefined)?.split(separator).map((entry) => ({ name, entry })) ?? [];
  const named = [...entries("LD_PRELOAD", /[:\s]/), ...entries("LD_AUDIT", /:/)].filter(({ entry }) => entry);
  const folders = entries("LD_LIBRARY_PATH", /[:;]/);
  if (named.length + folders.length === 0) return [];

  const maps = toUtf8(readOwn("maps") ?? "");
  const lib = LIBC_FOLDER.exec(maps)?.[1];
  const expand = (path: string): string => (lib ? path.replace(LIB, () => lib) : path);
  const source = (name: string, entry: string, paths: readonly string[]): Source => ({
    paths: paths.filter((path) => !ORIGIN.test(path)).map(expand),
    cure: entry
      ? `Root loads libraries from there. Take ${quote(entry)} out of ${name}, and set it behind this command, as with env.`
      : `Root loads libraries from there, because ${name} has an empty entry. Take out its stray colon.`,
  });
  const searched = [ANY_LIBRARY, ...named.map(({ entry }) => entry).filter((entry) => !entry.includes("/"))];
  const loaded = [...maps.matchAll(MAPPED_CODE)].map(([, path]) => path as string);
  return [
    ...named
      .filter(({ entry }) => entry.includes("/"))
      .map(({ name, entry }) => source(name, entry, [entry])),
    ...folders.map(({ name, entry }) =>
      source(
        name,
        entry,
        searched.map((file) => `${entry || "."}/${file}`),
      ),
    ),
    {
      paths: loaded.filter((path) => path !== process.execPath),
      cure: "Root has loaded a library from there. Let only root write to it, or check LD_PRELOAD, LD_AUDIT and LD_LIBRARY_PATH.",
    },
  ];
}

export const findSources = (): Source[] => [ownFiles(), ...placesOfBun(), ...libraries()];
