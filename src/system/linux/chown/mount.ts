// The mount that a tree is on, and which entries are on another.
// Device numbers can't tell: a bind mount shares its source's, and an overlay has several.

import { unsupported } from "../../../model/errors.js";
import { STATX_ATTR_AUTOMOUNT } from "../abi/stat.js";
import { trySyscall } from "../abi/syscalls.js";
import { pathOf } from "../read/links.js";
import { type MountRow, readMountTable } from "../read/mounts.js";
import { readProcFile } from "../read/proc.js";
import { optionalField } from "../read/status.js";
import type { Entry, OpenFile } from "./files.js";

const AUTOFS_SUPER_MAGIC = 0x187;
const EXT4_SUPER_MAGIC = 0xef53;
const BTRFS_SUPER_MAGIC = 0x9123683e;
const TMPFS_MAGIC = 0x01021994;
const STATFS_WORDS = 30;

/** Undefined in gVisor, and before Linux 3.15. */
function readMountId({ fd, stat }: OpenFile): number | undefined {
  if (stat.mount !== undefined) return stat.mount;
  const id = optionalField(readProcFile(`/proc/self/fdinfo/${fd}`) ?? "", "mnt_id");
  return id ? Number(id) : undefined;
}

// The last of the longest mount points that the file's path starts with.
function findMountByPath({ fd }: OpenFile): number {
  const path = `${pathOf(fd)}/`;
  let found: MountRow | undefined;
  for (const row of readMountTable()) {
    const isAbove = path.startsWith(row.point.replace(/\/?$/, "/"));
    if (isAbove && row.point.length >= (found?.point.length ?? 0)) found = row;
  }
  if (!found) throw unsupported("this kernel shows a file's mount only in /proc. Mount /proc.");
  return found.id;
}

/** The filesystem's magic number, or 0 if it won't say. autofs always does. */
function readType(fd: number): number {
  const statfs = new Uint32Array(STATFS_WORDS);
  trySyscall("fstatfs", fd, statfs);
  return statfs[0] as number;
}

export class Mount {
  readonly id: number;
  /** Whether every rename is known to change the file's ctime. */
  readonly showsRenames: boolean;
  /** The last name of every mount point. It is set only where the kernel gives no mount IDs. */
  readonly #pointNames: ReadonlySet<string | undefined> | undefined;
  /** Every folder in the top of an autofs is an automount point. */
  readonly #isAutofs: boolean;

  constructor(top: Entry) {
    const id = readMountId(top);
    this.id = id ?? findMountByPath(top);
    if (id === undefined)
      this.#pointNames = new Set(readMountTable().map(({ point }) => point.split("/").at(-1)));
    const type = readType(top.fd);
    this.#isAutofs = type === AUTOFS_SUPER_MAGIC;
    this.showsRenames = [EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, TMPFS_MAGIC].includes(type);
  }

  /** For an entry whose folder is on this mount. An automount point counts as another, mounted or not. */
  holds(entry: Entry): boolean {
    if (this.#isAutofs || entry.stat.attributes & STATX_ATTR_AUTOMOUNT) return false;
    if (!this.#pointNames) return readMountId(entry) === this.id;
    // Reading /proc for each file would be slow, and a mount point can't be renamed.
    return !this.#pointNames.has(entry.name) || findMountByPath(entry) === this.id;
  }

  /** An idmapped mount shows an owner that it doesn't map as nobody, as a user namespace does. */
  mayBeIdmapped(): boolean {
    const row = readMountTable().find(({ id }) => id === this.id);
    return row?.options.includes("idmapped") ?? true;
  }
}
