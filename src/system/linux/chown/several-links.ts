// Proves that a file with several hard links has them all in the tree.
//
// The walk only notes such files. After it, nothing is changed until these steps are done:
// 1. Wait until the ctimes that were noted are old.
// 2. List each of their folders again. Count a name if the file's ctime is still the same, and the folder's too, since
//    XFS swaps two names without touching either file. Where renames do show on the file, the folder may be busy.
// 3. A file is proved if it has as many names as links. They all existed together, at the end of the wait.
//
// A name is a folder's inode and an entry in its listing. So no link counts twice for being in a folder that has moved, or
// in one that takes "a" for "A".

import { fileId, type Stat } from "../abi/stat.js";
import { isUnchanged, waitUntilOld } from "./ctime.js";
import { type Entry, lookUp, readStat } from "./files.js";
import { listFolder } from "./listing.js";

/** `sightings` is from the walk, and `names` from step 2. */
type Linked = { stat: Stat; sightings: number; names?: Set<string> };

export class SeveralLinks {
  /** How many names have been noted. */
  count = 0;
  /** The folders that hold such a name at any depth, by path, each after those below it. */
  readonly folders = new Map<string, Stat>();
  readonly #files = new Map<string, Linked>();
  /** By the folder's path, and then by name. */
  readonly #names = new Map<string, Map<string, Linked>>();

  note({ stat, name }: Entry, folder: Entry): void {
    const id = fileId(stat);
    const file = this.#files.get(id) ?? { stat, sightings: 0 };
    file.stat = stat;
    file.sightings++;
    this.#files.set(id, file);
    this.#names.set(folder.path, (this.#names.get(folder.path) ?? new Map()).set(name, file));
    this.count++;
  }

  /** `reopen` calls its body with the folder at a path, if there still is one. */
  prove(reopen: (path: string, body: (folder: Entry) => void) => void, showsRenames: boolean): void {
    const hopeful = [...this.#files.values()].filter(({ stat, sightings }) => sightings >= stat.links);
    if (hopeful.length === 0) return;
    for (const file of hopeful) file.names = new Set();
    waitUntilOld([...hopeful.map(({ stat }) => stat), ...(showsRenames ? [] : this.folders.values())]);
    for (const [path, before] of this.folders) {
      const noted = this.#names.get(path);
      if (!noted?.values().some(({ names }) => names)) continue;
      reopen(path, (folder) => {
        const found: [Linked, string][] = [];
        listFolder(folder, (reader) => {
          while (reader.next()) {
            const { name } = reader;
            const file = noted.get(name);
            if (file?.names && isUnchanged(file.stat, lookUp(folder, name))) found.push([file, name]);
          }
        });
        if (!showsRenames && !isUnchanged(before, readStat(folder.fd))) return;
        for (const [file, name] of found) file.names?.add(`${fileId(folder.stat)}/${name}`);
      });
    }
  }

  /** The names that were noted in a folder. One that is proved comes with the file as it was then. */
  namesIn(path: string): [name: string, proved: Stat | undefined][] {
    return [...(this.#names.get(path) ?? [])].map(([name, { stat, names }]) => [
      name,
      names && names.size >= stat.links ? stat : undefined,
    ]);
  }
}
