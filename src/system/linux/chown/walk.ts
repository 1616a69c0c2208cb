// Changes the owner of a tree that a hostile process may be writing to.
//
// 1. Each name is opened in its folder's descriptor, with O_PATH and O_NOFOLLOW. All that is then read or changed
//    goes through the new descriptor, so a name that is swapped meanwhile can't lead outside.
// 2. Other mounts and device nodes are skipped.
// 3. A folder's contents come before the folder, so that the user gets no folder while it is being read.
// 4. Any other file could be a hard link to one outside. It changes hands once links.ts has proved that it isn't.
// 5. Each change is read back.
//
// Every entry ends in one of six ways: changed, needing no change, gone, excluded, skipped or failed.

import { CredentialError, refusal } from "../../../model/errors.js";
import { checked, ENOENT, errno } from "../../libc/library.js";
import type { ChownRequest } from "../../system.js";
import { ELOOP, ESTALE } from "../abi/constants.js";
import { DirectoryReader } from "../abi/dirent.js";
import { fileId, S_IFBLK, S_IFCHR, S_IFDIR, S_IFREG, type Stat, typeOf } from "../abi/stat.js";
import {
  closeAll,
  type Entry,
  openEntry,
  openForReading,
  peek,
  readStat,
  withDescriptor,
  withEntry,
} from "./files.js";
import { Links } from "./links.js";
import { Mount } from "./mount.js";
import { NewOwner } from "./owner.js";

/** Each level holds two descriptors. */
const MAX_DEPTH = 256;
/** How many open files may wait to be visited together. */
const MAX_WAITING = 32;
/** On FUSE, reading a folder can fail because one of its files has just gone. */
const MAX_READS = 100;

/** Paths are as in an `Entry`. */
export type WalkOptions = Pick<ChownRequest, "owner" | "from"> & {
  readonly excluded: ReadonlySet<string>;
  onSkip(path: string): void;
  onFailure(path: string, error: CredentialError, stat: Stat): void;
};

const meansGone = (number: number | undefined): boolean => number === ENOENT || number === ESTALE;

/** Whether there were more entries. A folder that has been removed has none. */
function readBatch(reader: DirectoryReader, folder: Entry, fd: number): boolean {
  for (let reads = 0; reads < MAX_READS; reads++) {
    const length = reader.readBatch(fd);
    if (length !== -1 || !meansGone(errno())) return checked("getdents64", length) > 0;
    if (withDescriptor(openForReading(folder.fd), readStat).links === 0) throw refusal("getdents64", ENOENT);
  }
  throw new CredentialError("EIO", "its entries kept vanishing while it was read.");
}

export class Walk {
  readonly #top: Entry;
  readonly #options: WalkOptions;
  readonly #mount: Mount;
  readonly #owner: NewOwner;
  readonly #links: Links;
  /** One for each level. */
  readonly #readers: DirectoryReader[] = [];

  constructor(top: Entry, options: WalkOptions) {
    this.#top = top;
    this.#options = options;
    this.#mount = new Mount(top);
    this.#links = new Links(top);
    this.#owner = new NewOwner(options, this.#mount);
  }

  /** Returns how many files changed. */
  run(): number {
    if (this.#options.excluded.has("")) return 0;
    this.#visit(this.#top);
    this.#links.retry((path) => this.#revisit(path, (entry) => this.#visit(entry)));
    for (const path of this.#links.unproven()) this.#options.onSkip(path);
    return this.#owner.changed;
  }

  #visit(entry: Entry, folderNow?: Stat): void {
    try {
      if (this.#mustSkip(entry)) this.#options.onSkip(entry.path);
      else if (typeOf(entry.stat) === S_IFDIR) this.#visitFolder(entry);
      else this.#visitFile(entry, folderNow);
    } catch (error) {
      this.#fail(entry.path, error, entry.stat);
    }
  }

  #mustSkip(entry: Entry): boolean {
    const type = typeOf(entry.stat);
    return (entry !== this.#top && !this.#mount.holds(entry)) || type === S_IFCHR || type === S_IFBLK;
  }

  #visitFolder(folder: Entry): void {
    try {
      if (folder.depth === MAX_DEPTH)
        throw refusal("openat", ELOOP, "would fail", `The limit is ${MAX_DEPTH} folders deep.`);
      const reader = this.#readers[folder.depth] ?? new DirectoryReader();
      this.#readers[folder.depth] = reader;
      withDescriptor(openForReading(folder.fd), (fd) => {
        while (readBatch(reader, folder, fd)) this.#visitBatch(folder, reader);
      });
    } finally {
      this.#owner.give(folder);
    }
  }

  // Plain files wait, open, to be visited together. Anything else is visited at once, after those.
  #visitBatch(folder: Entry, reader: DirectoryReader): void {
    const changedBefore = this.#owner.changed;
    const waiting: Entry[] = [];
    this.#links.readClock();
    while (reader.next()) {
      // Where nothing has needed a change so far, the next file is unlikely to, and a look by name is quicker.
      const isAllRightSoFar = waiting.length === 0 && this.#owner.changed === changedBefore;
      if (this.#isExcluded(folder, reader) || (isAllRightSoFar && this.#needsNoVisit(folder, reader)))
        continue;
      const entry = this.#open(folder, reader);
      if (!entry) continue;
      const canWait = this.#canWait(entry.stat);
      if (canWait) waiting.push(entry);
      if (!canWait || waiting.length === MAX_WAITING) this.#visitTogether(folder, waiting.splice(0));
      if (!canWait) withDescriptor(entry.fd, () => this.#visit(entry));
    }
    this.#visitTogether(folder, waiting);
  }

  #isExcluded(folder: Entry, reader: DirectoryReader): boolean {
    const { excluded } = this.#options;
    return excluded.size > 0 && excluded.has(`${folder.path}/${reader.name}`);
  }

  #needsNoVisit(folder: Entry, { nameAddress }: DirectoryReader): boolean {
    const stat = peek(folder.fd, nameAddress);
    return stat?.mount === this.#mount.id && typeOf(stat) === S_IFREG && !this.#owner.needsChange(stat);
  }

  // What was read of a file with several links could go stale while it waits, as the walk changes it by another name.
  #canWait(stat: Stat): boolean {
    return typeOf(stat) !== S_IFDIR && stat.links === 1 && this.#owner.needsChange(stat);
  }

  #open(folder: Entry, { name, nameAddress }: DirectoryReader): Entry | undefined {
    try {
      return openEntry(folder, name, nameAddress);
    } catch (error) {
      this.#fail(`${folder.path}/${name}`, error, folder.stat);
      return undefined;
    }
  }

  // The proof for each file takes a look at its folder, and one look serves all that were opened before it.
  #visitTogether(folder: Entry, files: readonly Entry[]): void {
    if (files.length === 0) return;
    try {
      const folderNow = readStat(folder.fd);
      for (const file of files) this.#visit(file, folderNow);
    } catch (error) {
      for (const file of files) this.#fail(file.path, error, folder.stat);
    } finally {
      closeAll(files);
    }
  }

  #visitFile(file: Entry, folderNow: Stat | undefined): void {
    const { stat } = file;
    if (!this.#owner.needsChange(stat)) return;
    // That is a bind mount of one file, whose source has been replaced.
    const hasNoLink = stat.links === 0 && file === this.#top;
    const verdict = this.#owner.ownsAlready(stat) || hasNoLink ? "inside" : this.#links.see(file, folderNow);
    if (verdict === "unproven") return;
    if (verdict === "inside") this.#owner.give(file);
    else if (verdict !== "gone") this.#giveByAllNames(file, verdict);
    else if (file === this.#top) this.#options.onSkip(file.path);
  }

  // An overlay copies up only the name that is changed, and leaves the others as they were.
  #giveByAllNames(file: Entry, otherPaths: readonly string[]): void {
    try {
      this.#owner.give(file);
    } finally {
      for (const path of otherPaths) {
        this.#revisit(path, (other) => {
          if (fileId(other.stat) === fileId(file.stat)) this.#owner.give(other);
          else if (this.#owner.needsChange(other.stat)) this.#options.onSkip(path);
        });
      }
    }
  }

  /** Opens a path that was seen earlier, by the walk's own rules. */
  #revisit(path: string, body: (entry: Entry) => void): void {
    const step = (entry: Entry, [name, ...rest]: string[]): void => {
      if (name === undefined) body(entry);
      else
        withEntry(entry, name, (next) =>
          this.#mount.holds(next) ? step(next, rest) : this.#options.onSkip(path),
        );
    };
    try {
      step(this.#top, path.split("/").slice(1));
    } catch (error) {
      this.#fail(path, error, this.#top.stat);
    }
  }

  #fail(path: string, error: unknown, stat: Stat): void {
    if (!(error instanceof CredentialError)) throw error;
    const isTop = path === "";
    if (isTop || !meansGone(error.errno)) this.#options.onFailure(path, error, stat);
  }
}
