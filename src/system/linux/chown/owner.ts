// The owner that a tree is to have: which files need the change, and making it.

import type { ChownRequest, Owner } from "../../system.js";
import type { Stat } from "../abi/stat.js";
import { isAmbiguous, overflowId } from "../read/namespace.js";
import { type OpenFile, setOwner } from "./files.js";
import type { Mount } from "./mount.js";

export class NewOwner {
  /** How many files got a new owner or group. */
  changed = 0;
  readonly #owner: Owner;
  readonly #from: ChownRequest["from"];
  /** An unmapped owner reads as this one, so only making the call can tell them apart. */
  readonly #isAmbiguous: boolean;

  constructor({ owner, from }: Pick<ChownRequest, "owner" | "from">, mount: Mount) {
    this.#owner = owner;
    this.#from = from;
    this.#isAmbiguous = (["uid", "gid"] as const).some((kind) => {
      const id = owner[kind];
      return isAmbiguous(kind, id) || (id === overflowId(kind) && mount.mayBeIdmapped());
    });
  }

  needsChange(stat: Stat): boolean {
    if (this.#from && !this.#from.includes(stat.uid)) return false;
    return !this.looksRight(stat) || this.#isAmbiguous;
  }

  /** Whether only the file's group could change. */
  ownsAlready({ uid }: Stat): boolean {
    return uid === this.#owner.uid && !this.#isAmbiguous;
  }

  give({ fd, stat }: OpenFile): void {
    if (!this.needsChange(stat)) return;
    setOwner(fd, this.#owner);
    if (!this.looksRight(stat)) this.changed++;
  }

  looksRight({ uid, gid }: Stat): boolean {
    return uid === this.#owner.uid && gid === this.#owner.gid;
  }
}
