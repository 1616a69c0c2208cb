// Proves that a file has no hard link outside the tree, while a hostile process moves, links and removes.
//
// The proof is to see as many distinct names as the file has links. It relies on three things:
// 1. A name is a folder's inode and a name in it. So moving a folder ahead of the walk doesn't count a name twice.
// 2. Linking, unlinking and renaming a file all change its ctime. So if that is the same at every sighting, and was
//    already old at the first, the names existed side by side. Within a tick of the clock, two changes can get one ctime.
// 3. A name still existed when the link count was read. A link to a file outside that is removed just after it was
//    opened would leave a count of one too. Either the file and its folder both have old ctimes (ext4 lowers
//    the count in between setting the two), or /proc shows that the name hasn't been removed.
//
// A file that changed too recently for this gets a second look after the walk, once a tick has passed.

import { monotonicMs, sleepMs, wallClockMs } from "../abi/clock.js";
import { fileId, type Stat } from "../abi/stat.js";
import { trySyscall } from "../abi/syscalls.js";
import { type Entry, openForReading, pathOf, readStat, withDescriptor } from "./files.js";

/** More than the kernel's tick, and than that of a filesystem that keeps whole seconds. */
const TICK_MS = 50;
const COARSE_TICK_MS = 2000;

/** What /proc adds to the path of a name that has been removed. */
const DELETED = " (deleted)";

/** A file whose links are not all seen yet. */
type Sightings = {
  /** From folder and name to the path. */
  readonly names: Map<string, string>;
  stat: Stat;
  /** Whether all the sightings count toward a proof. */
  isSound: boolean;
};

/**
 * "inside" means that the file has no other name. A list means that this was its last name to be seen, and gives the
 * paths of the others. An "unproven" name is remembered until the rest turn up.
 */
type Verdict = "inside" | readonly string[] | "unproven" | "gone";

const tickOf = ({ ctimeNs }: Stat): number => (ctimeNs === 0 ? COARSE_TICK_MS : TICK_MS);

function isUnchanged(before: Stat, after: Stat): boolean {
  return before.ctime === after.ctime && before.ctimeNs === after.ctimeNs && before.links === after.links;
}

/** Whether the link that was opened still exists, by any name in the tree. Undefined if /proc can't tell. */
function hasName({ fd, folder, name }: Entry, top: Entry): boolean | undefined {
  // Reading the folder waits for any removal that is under way in it.
  withDescriptor(openForReading(folder.fd), (reader) => trySyscall("getdents64", reader));
  const path = pathOf(fd);
  if (path === undefined) return undefined;
  // The words may be the name's own.
  if (path.endsWith(DELETED)) return name.endsWith(DELETED) ? undefined : false;
  return `${path}/`.startsWith(`${pathOf(top.fd)}/`) || undefined;
}

export class Links {
  readonly #top: Entry;
  readonly #files = new Map<string, Sightings>();
  /** A time before the entry at hand was opened. */
  #earlier = wallClockMs();

  constructor(top: Entry) {
    this.#top = top;
  }

  /** Call it now and then, while no entry is waiting to be seen. */
  readClock(): void {
    this.#earlier = wallClockMs();
  }

  /** Notes one name of a file. `folderNow` has to be read after the entry was. */
  see(entry: Entry, folderNow = readStat(entry.folder.fd)): Verdict {
    const { stat } = entry;
    const isOld = this.#isOld(stat);
    const keptName = (isOld && this.#isOld(folderNow)) || hasName(entry, this.#top);
    if (keptName === false) return "gone";
    const file = this.#files.size > 0 ? this.#files.get(fileId(stat)) : undefined;
    if (keptName && stat.links <= 1 && !file) return "inside";
    return this.#count(entry, file ?? { names: new Map(), stat, isSound: isOld }, keptName === true);
  }

  /** Waits for a tick, and calls `lookAgain` with each path of the files that may only have been too fresh. */
  retry(lookAgain: (path: string) => void): void {
    const fresh = [...this.#files.values()]
      .filter(({ names, stat }) => names.size >= stat.links)
      .map((file) => ({ file, stat: file.stat, oldNames: [...file.names] }));
    if (fresh.length === 0) return;
    const end = monotonicMs() + fresh.reduce((tick, { stat }) => Math.max(tick, tickOf(stat)), 0);
    while (monotonicMs() <= end) sleepMs(TICK_MS);
    this.readClock();
    for (const { file, stat, oldNames } of fresh) {
      // The ctime from before the wait is old now, whatever the filesystem's clock says.
      file.stat = stat;
      file.names.clear();
      file.isSound = true;
      for (const [, path] of oldNames) lookAgain(path);
      // If the proof failed again, the old names are still to be reported, but must never count toward one.
      file.isSound = false;
      for (const [name, path] of oldNames) file.names.set(name, path);
    }
  }

  /** The paths of the files that may have a link outside. */
  unproven(): string[] {
    return [...this.#files.values()].flatMap(({ names }) => [...names.values()]);
  }

  #count({ stat, folder, name, path }: Entry, file: Sightings, keptName: boolean): string[] | "unproven" {
    file.isSound &&= keptName && isUnchanged(file.stat, stat);
    file.stat = stat;
    file.names.set(`${fileId(folder.stat)}/${name}`, path);
    if (file.isSound && file.names.size >= stat.links) {
      this.#files.delete(fileId(stat));
      return [...file.names.values()].filter((other) => other !== path);
    }
    this.#files.set(fileId(stat), file);
    return "unproven";
  }

  #isOld(stat: Stat): boolean {
    return stat.ctime * 1000 + stat.ctimeNs / 1e6 < this.#earlier - tickOf(stat);
  }
}
