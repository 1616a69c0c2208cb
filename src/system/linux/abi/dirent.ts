// Reads directory entries, as getdents64 gives them.

import { ffi } from "../../libc/ffi.js";
import { trySyscall } from "./syscalls.js";

// Byte offsets in `struct linux_dirent64`.
const D_INO = 0;
const D_RECLEN = 16;
export const D_NAME = 19;

const LITTLE_ENDIAN = true;
const BATCH_BYTES = 8192;
const DOT = ".".charCodeAt(0);
const NUL = 0;

/** A cursor over a folder's entries, less "." and "..". Call `readBatch`, then `next` until it gives false. */
export class DirectoryReader {
  readonly #bytes = Buffer.allocUnsafeSlow(BATCH_BYTES);
  // Asking for the buffer pins it, so that its address holds.
  readonly #fields = new DataView(this.#bytes.buffer);
  readonly #address = Number(ffi.ptr(this.#bytes));
  #length = 0;
  #entry = 0;
  #nextEntry = 0;

  /** Returns 0 at the end of the folder, and -1 on failure. */
  readBatch(fd: number): number {
    this.#nextEntry = 0;
    this.#length = trySyscall("getdents64", fd, this.#address, BATCH_BYTES);
    return this.#length;
  }

  next(): boolean {
    while (this.#nextEntry < this.#length) {
      this.#entry = this.#nextEntry;
      this.#nextEntry += this.#fields.getUint16(this.#entry + D_RECLEN, LITTLE_ENDIAN);
      if (!this.#isDotOrDotDot()) return true;
    }
    return false;
  }

  /** In Latin-1, which keeps any bytes. */
  get name(): string {
    const start = this.#entry + D_NAME;
    return this.#bytes.toString("latin1", start, this.#bytes.indexOf(NUL, start));
  }

  /** The low half of the inode number. */
  get inodeLow(): number {
    return this.#fields.getUint32(this.#entry + D_INO, LITTLE_ENDIAN);
  }

  /** The name as a C string, until the next batch. */
  get nameAddress(): number {
    return this.#address + this.#entry + D_NAME;
  }

  #isDotOrDotDot(): boolean {
    const bytes = this.#bytes;
    const start = this.#entry + D_NAME;
    if (bytes[start] !== DOT) return false;
    return bytes[start + 1] === NUL || (bytes[start + 1] === DOT && bytes[start + 2] === NUL);
  }
}
