// Changes the owner of a tree that a hostile process may be writing to.
//
// 1. Each name is opened in its folder's descriptor, with O_PATH and O_NOFOLLOW. All that is then read or changed
//    goes through the new descriptor, so a name that is swapped meanwhile can't lead outside.
// 2. Other mounts and device nodes are skipped.
// 3. Any other file could be a hard link to one outside. It changes hands only after a proof that it isn't: at once
//    if it has one link (one-link.ts), and after the walk if it has more (several-links.ts).
// 4. A folder's contents come before the folder, so that the user gets no folder while it is being read.
// 5. Each change is read back.
//
// Every entry ends in one of six ways: changed, needing no change, gone, excluded, skipped or failed.

import { CredentialError, refusal, succeeds } from "../../../model/errors.js";
import { ENOENT } from "../../libc/library.js";
import type { ChownRequest } from "../../system.js";
import { ELOOP } from "../abi/constants.js";
import type { DirectoryReader } from "../abi/dirent.js";
import { isSameFile, S_IFBLK, S_IFCHR, S_IFDIR, S_IFREG, type Stat, typeOf } from "../abi/stat.js";
import { isUnchanged } from "./ctime.js";
import {
  closeAll,
  type Entry,
  meansGone,
  type OpenFile,
  openEntry,
  peek,
  readStat,
  withDescriptor,
  withEntry,
} from "./files.js";
import { listFolder } from "./listing.js";
import { Mount } from "./mount.js";
import { proofFor } from "./one-link.js";
import { NewOwner } from "./owner.js";
import { SeveralLinks } from "./several-links.js";

/** Each level holds two descriptors. */
const MAX_DEPTH = 256;
/** How many open files may wait to share one look at their folder. */
const MAX_WAITING = 32;

/** Paths are as in an `Entry`. */
export type WalkOptions = Pick<ChownRequest, "owner" | "from"> & {
  readonly excluded: ReadonlySet<string>;
  onSkip(path: string): void;
  onFailure(path: string, error: CredentialError, stat: Stat): void;
};

export class Walk {
  readonly #top: Entry;
  readonly #options: WalkOptions;
  readonly #mount: Mount;
  readonly #owner: NewOwner;
  readonly #links = new SeveralLinks();

  constructor(top: Entry, options: WalkOptions) {
    this.#top = top;
    this.#options = options;
    this.#mount = new Mount(top);
    this.#owner = new NewOwner(options, this.#mount);
  }

  /** Returns how many files changed. */
  run(): number {
    if (this.#options.excluded.has("")) return 0;
    // No listing gave the top's name, so no ctime counts as older than that.
    if (this.#hasOneLink(this.#top)) this.#giveFiles(this.#top.folder, [this.#top], 0);
    else this.#visit(this.#top);
    this.#links.prove((path, body) => succeeds(() => this.#reopen(path, body)), this.#mount.showsRenames);
    // What was held back and is gone now may only have been renamed, so it is listed as skipped.
    for (const [path, stat] of this.#links.folders)
      this.#attempt(path, stat, () => this.#finishFolder(path, stat), this.#options.onSkip);
    return this.#owner.changed;
  }

  #mustSkip(entry: Entry): boolean {
    const type = typeOf(entry.stat);
    return (entry !== this.#top && !this.#mount.holds(entry)) || type === S_IFCHR || type === S_IFBLK;
  }

  #hasOneLink({ stat }: Entry): boolean {
    return typeOf(stat) !== S_IFDIR && stat.links === 1 && this.#owner.needsChange(stat);
  }

  /** For anything but a file with one link. */
  #visit(entry: Entry, folder?: Entry): void {
    const { path, stat } = entry;
    this.#attempt(path, stat, () => {
      if (this.#mustSkip(entry)) this.#options.onSkip(path);
      else if (typeOf(stat) === S_IFDIR) this.#visitFolder(entry);
      else if (!this.#owner.needsChange(stat)) return;
      // A top with no link is a bind mount of one file, whose source has been replaced.
      else if (this.#owner.ownsAlready(stat) || (!folder && stat.links === 0)) this.#owner.give(entry);
      else if (!folder) this.#options.onSkip(path);
      else if (stat.links > 0) this.#links.note(entry, folder);
    });
  }

  #visitFolder(folder: Entry): void {
    const notedBefore = this.#links.count;
    const giveOrHoldBack = (): unknown =>
      this.#links.count === notedBefore
        ? this.#owner.give(folder)
        : this.#links.folders.set(folder.path, readStat(folder.fd));
    try {
      if (folder.depth === MAX_DEPTH)
        throw refusal("openat", ELOOP, "would fail", `The limit is ${MAX_DEPTH} folders deep.`);
      listFolder(folder, (reader, listedMs) => this.#visitBatch(folder, reader, listedMs));
    } catch (error) {
      // The first error is the one to tell.
      succeeds(giveOrHoldBack);
      throw error;
    }
    giveOrHoldBack();
  }

  #visitBatch(folder: Entry, reader: DirectoryReader, listedMs: number): void {
    const changedBefore = this.#owner.changed;
    const waiting: Entry[] = [];
    const giveWaiting = (): void => {
      this.#giveFiles(folder, waiting, listedMs);
      closeAll(waiting.splice(0));
    };
    while (reader.next()) {
      // Where nothing has needed a change so far, the next file is unlikely to, and a look by name is quicker.
      const isAllRightSoFar = waiting.length === 0 && this.#owner.changed === changedBefore;
      if (this.#isExcluded(folder, reader) || (isAllRightSoFar && this.#needsNoVisit(folder, reader)))
        continue;
      const entry = this.#open(folder, reader);
      if (!entry) continue;
      const canWait = this.#hasOneLink(entry);
      if (canWait) waiting.push(entry);
      if (!canWait || waiting.length === MAX_WAITING) giveWaiting();
      if (!canWait) withDescriptor(entry.fd, () => this.#visit(entry, folder));
    }
    giveWaiting();
  }

  #isExcluded(folder: Entry, reader: DirectoryReader): boolean {
    const { excluded } = this.#options;
    return excluded.size > 0 && excluded.has(`${folder.path}/${reader.name}`);
  }

  #needsNoVisit(folder: Entry, { nameAddress }: DirectoryReader): boolean {
    const stat = peek(folder.fd, nameAddress);
    return stat?.mount === this.#mount.id && typeOf(stat) === S_IFREG && !this.#owner.needsChange(stat);
  }

  #open(folder: Entry, { name, nameAddress }: DirectoryReader): Entry | undefined {
    return this.#attempt(`${folder.path}/${name}`, folder.stat, () => openEntry(folder, name, nameAddress));
  }

  /** For open files with one link each. */
  #giveFiles(folder: OpenFile, files: readonly Entry[], listedMs: number): void {
    let prove: ReturnType<typeof proofFor> | undefined;
    for (const file of files) {
      this.#attempt(file.path, file.stat, () => {
        if (this.#mustSkip(file)) return this.#options.onSkip(file.path);
        prove ??= proofFor(folder, listedMs);
        const verdict = this.#owner.ownsAlready(file.stat) ? "inside" : prove(file);
        if (verdict === "inside") this.#owner.give(file);
        else if (verdict === "unproven" || file === this.#top) this.#options.onSkip(file.path);
      });
    }
  }

  // It goes by every name of a file, because an overlay copies up only the name that is changed.
  #finishFolder(path: string, stat: Stat): void {
    const names = this.#links.namesIn(path);
    for (const [name, proved] of names) if (!proved) this.#options.onSkip(`${path}/${name}`);
    this.#reopen(path, (folder) => {
      // Another folder has taken its place.
      if (!isSameFile(stat, folder.stat)) this.#options.onSkip(path);
      for (const [name, proved] of names) {
        if (!proved) continue;
        const give = (file: Entry): void => {
          if (isUnchanged(proved, file.stat)) this.#owner.give(file);
          else if (!this.#owner.looksRight(file.stat)) this.#options.onSkip(file.path);
        };
        this.#attempt(`${path}/${name}`, proved, () => withEntry(folder, name, give), this.#options.onSkip);
      }
      this.#owner.give(folder);
    });
  }

  /** Opens a folder that was seen earlier, by the walk's own rules. Where those forbid it, the folder counts as gone. */
  #reopen(path: string, body: (folder: Entry) => void): void {
    const step = (entry: Entry, [name, ...rest]: string[]): void => {
      if (typeOf(entry.stat) !== S_IFDIR || this.#mustSkip(entry)) throw refusal("openat", ENOENT);
      if (name === undefined) body(entry);
      else withEntry(entry, name, (next) => step(next, rest));
    };
    step(this.#top, path.split("/").slice(1));
  }

  /** Reports what `body` throws as the failure of `path`, unless that is only gone. */
  #attempt<T>(path: string, stat: Stat, body: () => T, onGone?: (path: string) => void): T | undefined {
    try {
      return body();
    } catch (error) {
      if (!(error instanceof CredentialError)) throw error;
      if (path === "" || !meansGone(error.errno)) this.#options.onFailure(path, error, stat);
      else onGone?.(path);
      return undefined;
    }
  }
}
