// Changes the owner of a tree by descriptors, so that no name that is swapped meanwhile can lead outside.

import { CredentialError, invalid, mismatch, quote, refusal } from "../../../model/errors.js";
import { ffi } from "../../libc/ffi.js";
import { checked, cString, EINVAL, ENOENT, EPERM, errno } from "../../libc/library.js";
import type { ChownResult, Owner } from "../../system.js";
import { wallClockMs } from "../clock.js";
import { AT_FDCWD, EACCES, ELOOP, EROFS, O_CLOEXEC, O_DIRECTORY } from "../constants.js";
import { libc, trySyscall } from "../libc.js";
import { findUnmapped, isAmbiguous } from "../proc/namespace.js";
import { explainUnmapped } from "../rules/obstacles.js";
import {
  type Inode,
  isSameFile,
  openName,
  pathOf,
  peekInode,
  readInode,
  S_IFBLK,
  S_IFCHR,
  S_IFDIR,
  S_IFMT,
  S_IFREG,
  setOwner,
  withDescriptor,
} from "./inode.js";
import { withResolved } from "./resolve.js";

/** Each level holds two descriptors. */
const MAX_DEPTH = 256;
const DOT = Uint8Array.of(46, 0);

const CURES: Record<number, string> = {
  [EPERM]:
    "That takes CAP_CHOWN (in Docker, --cap-add CHOWN), so call it before the drop. NFS with root_squash, an immutable file and an owner that the user namespace doesn't map refuse it too.",
  [EACCES]: "Reading other users' folders takes CAP_DAC_OVERRIDE (in Docker, --cap-add DAC_OVERRIDE).",
  [EROFS]: "Mount it writable, or leave it out.",
  [ENOENT]: "Create it first.",
};

// A link to a file outside, removed just after we opened it, leaves a count of one too. Removing it changes
// the ctime, which the kernel rounds down to a tick, and some filesystems to a second or two.
function mayHaveLostLink({ ctime, ctimeNs }: Inode, before: number): boolean {
  return ctime + ctimeNs / 1e9 > before - (ctimeNs ? 0.05 : 2);
}

function isStillLinked(directory: number, name: string, file: number): boolean {
  // Reading the folder waits for any removal that is under way in it.
  withDescriptor(libc().openat(directory, DOT, O_DIRECTORY | O_CLOEXEC), (fd) =>
    trySyscall("getdents64", fd),
  );
  const path = pathOf(file);
  return path === `${pathOf(directory)?.replace(/\/$/, "")}/${name}` && !path.endsWith(" (deleted)");
}

class Walk {
  changed = 0;
  readonly skipped: string[] = [];
  readonly #owner: Owner;
  /** An unmapped owner reads as this one, so only making the call can tell. */
  readonly #isAmbiguous: boolean;
  /** For each level, the entries that were last read, and where the name at hand starts among them. */
  readonly #levels: { entries: Buffer; at: number }[] = [];
  #depth = 0;
  #top = { path: "", name: "", mount: 0 };
  /** A time before the file at hand was opened. */
  #before = wallClockMs() / 1000;

  constructor(owner: Owner) {
    this.#owner = owner;
    this.#isAmbiguous = isAmbiguous("uid", owner.uid) || isAmbiguous("gid", owner.gid);
  }

  run(path: string): void {
    this.#top.path = path;
    withResolved(path, (directory, name, file) => {
      if (withDescriptor(openName(AT_FDCWD, cString("/")), (root) => isSameFile(root, file))) {
        throw invalid("path", path, "That is the root directory. Name the folder that the user needs.");
      }
      this.#top = { path, name, mount: readInode(file).mount };
      this.#visit(directory, file);
    });
  }

  // Names become strings only where they are needed, which is seldom.
  #names(encoding: BufferEncoding): string[] {
    return this.#levels
      .slice(0, this.#depth)
      .map(({ entries, at }) => entries.toString(encoding, at, entries.indexOf(0, at)));
  }

  /** The file at hand. */
  get path(): string {
    return this.#depth === 0
      ? this.#top.path
      : [this.#top.path.replace(/\/+$/, ""), ...this.#names("utf8")].join("/");
  }

  #visit(directory: number, file: number): void {
    const { uid, gid } = this.#owner;
    const inode = readInode(file);
    const type = inode.mode & S_IFMT;
    if (inode.mount !== this.#top.mount || type === S_IFCHR || type === S_IFBLK)
      return void this.skipped.push(this.path);
    // The contents come first, so that the user gets no folder while it is being walked.
    if (type === S_IFDIR)
      withDescriptor(libc().openat(file, DOT, O_DIRECTORY | O_CLOEXEC), (fd) => this.#list(fd));
    const looksRight = inode.uid === uid && inode.gid === gid;
    if (looksRight && !this.#isAmbiguous) return;
    if (type !== S_IFDIR && inode.uid !== uid) {
      if (inode.links === 0) return;
      const name = (): string => this.#names("latin1").at(-1) ?? this.#top.name;
      if (
        inode.links > 1 ||
        (mayHaveLostLink(inode, this.#before) && !isStillLinked(directory, name(), file))
      ) {
        return void this.skipped.push(this.path);
      }
    }
    setOwner(file, this.#owner);
    if (!looksRight) this.changed++;
    const after = readInode(file);
    if (after.uid === uid && after.gid === gid) return;
    throw mismatch(
      "it",
      `the owner ${after.uid}:${after.gid} after the change`,
      "Its filesystem keeps no owners: set uid= and gid= on the mount.",
    );
  }

  #needsNoVisit(inode: Inode | undefined): boolean {
    if (!inode || this.#isAmbiguous || inode.uid !== this.#owner.uid || inode.gid !== this.#owner.gid)
      return false;
    return (inode.mode & S_IFMT) === S_IFREG && inode.mount === this.#top.mount;
  }

  #list(directory: number): void {
    if (this.#depth === MAX_DEPTH)
      throw refusal("openat", ELOOP, "would fail", `The limit is ${MAX_DEPTH} folders deep.`);
    const depth = this.#depth;
    const level = this.#levels[depth] ?? { entries: Buffer.from(new ArrayBuffer(8192)), at: 0 };
    this.#levels[depth] = level;
    const { entries } = level;
    const address = Number(ffi.ptr(entries));
    const changedBefore = this.changed;
    for (;;) {
      this.#depth = depth;
      const length = trySyscall("getdents64", directory, entries, entries.length);
      // ENOENT is a folder that has been removed meanwhile.
      if ((length === -1 && errno() === ENOENT) || checked("getdents64", length) === 0) return;
      this.#before = wallClockMs() / 1000;
      // In a linux_dirent64, the length is at byte 16 and the name at byte 19.
      for (let entry = 0; entry < length; entry += entries.readUInt16LE(entry + 16)) {
        const at = entry + 19;
        if (
          entries[at] === 46 &&
          (entries[at + 1] === 0 || (entries[at + 1] === 46 && entries[at + 2] === 0))
        )
          continue;
        level.at = at;
        this.#depth = depth + 1;
        // Where nothing has needed a change so far, the next file is unlikely to.
        if (this.changed === changedBefore && this.#needsNoVisit(peekInode(directory, address + at)))
          continue;
        const file = openName(directory, address + at);
        if (file === -1 && errno() === ENOENT) continue;
        withDescriptor(file, () => this.#visit(directory, file));
      }
    }
  }
}

export function chownTree(path: string, owner: Owner): ChownResult {
  const walk = new Walk(owner);
  try {
    for (const kind of ["uid", "gid"] as const) {
      if (findUnmapped(kind, [owner[kind]]) !== undefined)
        throw refusal("fchownat", EINVAL, "would fail", explainUnmapped(kind, owner[kind]));
    }
    walk.run(path);
  } catch (error) {
    if (error instanceof CredentialError && error.code !== "ERR_INVALID_ARGUMENT") {
      const cure = CURES[error.errno ?? 0] ?? "";
      error.message =
        `Cannot give ${quote(walk.path || path)} to ${owner.label}: ${error.message} ${cure}`.trimEnd();
    }
    throw error;
  }
  return { changed: walk.changed, skipped: walk.skipped };
}
