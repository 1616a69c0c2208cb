// Reads /proc through libc, because loading node:fs would slow every start.
import { AT_FDCWD, ENOENT, ESRCH, O_CLOEXEC } from "./constants.js";
import { checked, cString, errno, libc } from "./libc.js";

let buffer = Buffer.allocUnsafeSlow(4096);

function isGone(result: number): boolean {
  return result === -1 && (errno() === ENOENT || errno() === ESRCH);
}

/** A file's text, or undefined if it isn't there, as when its thread has ended. */
export function readProcFile(path: string, directory = AT_FDCWD): string | undefined {
  const fd = libc().openat(directory, cString(path), O_CLOEXEC);
  if (isGone(fd)) return undefined;
  checked("openat", fd);
  try {
    for (let length = 0; ; ) {
      const count = libc().read(fd, length ? buffer.subarray(length) : buffer, buffer.length - length);
      if (isGone(count)) return undefined;
      length += checked("read", count);
      if (count === 0) return buffer.toString("latin1", 0, length);
      if (length === buffer.length) buffer = Buffer.concat([buffer], length * 4);
    }
  } finally {
    libc().close(fd);
  }
}

const settings: Record<string, string | undefined> = {};

// A user namespace's settings are written once, and a process with threads can't enter another.
function namespaceSetting(name: string): string | undefined {
  settings[name] ||= readProcFile(`/proc/self/${name}`);
  return settings[name];
}

export function isSetgroupsDenied(): boolean {
  return namespaceSetting("setgroups") === "deny\n";
}

/** The first of `ids` that the process's user namespace doesn't map. */
export function findUnmapped(kind: "uid" | "gid", ids: readonly number[]): number | undefined {
  const map = namespaceSetting(kind === "uid" ? "uid_map" : "gid_map");
  // Without the file there are no user namespaces. A range of this length holds every ID.
  if (map === undefined || map.endsWith(" 4294967295\n")) return undefined;
  const ranges = map.split("\n").map((line) => line.trim().split(/ +/).map(Number));
  return ids.find((id) => !ranges.some(([first = 0, , count = 0]) => id >= first && id < first + count));
}
