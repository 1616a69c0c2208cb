// What a hostile process needs to time its moves against chownTree.
import { readSync } from "node:fs";
import { AT_FDCWD, cString, syscall } from "./kernel.ts";

const [RENAME_EXCHANGE, IN_CLOSE_NOWRITE] = [2, 0x10];
/** The size of a struct inotify_event without its name. */
const EVENT_BYTES = 16;

let turn = 0;

/** Spins for up to 0.6 ms, so that moves fall at different points of the walk. */
export function pause() {
  for (const end = performance.now() + (turn++ % 7) / 10; performance.now() < end; );
}

export function exchange(a, b) {
  if (syscall("renameat2", AT_FDCWD, cString(a), AT_FDCWD, cString(b), RENAME_EXCHANGE) !== 0)
    throw new Error("renameat2 was refused");
}

const inotify = syscall("inotify_init1", 0);
const events = Buffer.alloc(4096);

/** Waits until someone has finished listing a folder. */
export function listed(path) {
  const watch = syscall("inotify_add_watch", inotify, cString(path), IN_CLOSE_NOWRITE);
  if (watch < 0) throw new Error("inotify_add_watch was refused");
  for (;;) {
    const length = readSync(inotify, events);
    for (let at = 0; at < length; ) {
      const nameBytes = events.readUInt32LE(at + 12);
      // An event with a name is about something in the folder.
      if (events.readInt32LE(at) === watch && nameBytes === 0) return;
      at += EVENT_BYTES + nameBytes;
    }
  }
}
