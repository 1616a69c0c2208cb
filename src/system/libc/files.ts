// The test helpers' file operations. They go through libc, because a suite can replace any part of node:fs before we load.

import type { Library, Pointer } from "bun:ffi";
import type { Files } from "../test-seam.js";
import { ffi } from "./ffi.js";
import { toCName, toLatin1 } from "./latin1.js";
import { cString, errno } from "./library.js";

const SYMBOLS = {
  access: { args: ["ptr", "i32"], returns: "i32" },
  chmod: { args: ["ptr", "u32"], returns: "i32" },
  closedir: { args: ["ptr"], returns: "i32" },
  fclose: { args: ["ptr"], returns: "i32" },
  fopen: { args: ["ptr", "ptr"], returns: "ptr" },
  fputs: { args: ["ptr", "ptr"], returns: "i32" },
  fread: { args: ["ptr", "usize", "usize", "ptr"], returns: "i32" },
  mkdir: { args: ["ptr", "u32"], returns: "i32" },
  mkdtemp: { args: ["ptr"], returns: "ptr" },
  opendir: { args: ["ptr"], returns: "ptr" },
  pclose: { args: ["ptr"], returns: "i32" },
  popen: { args: ["ptr", "ptr"], returns: "ptr" },
  readdir: { args: ["ptr"], returns: "ptr" },
  realpath: { args: ["ptr", "ptr"], returns: "ptr" },
  remove: { args: ["ptr"], returns: "i32" },
  strlen: { args: ["ptr"], returns: "i32" },
  symlink: { args: ["ptr", "ptr"], returns: "i32" },
  write: { args: ["i32", "ptr", "usize"], returns: "i32" },
} as const;

const STDERR = 2;
// What libc has filled is read before the next call. It has room for any path.
const buffer = Buffer.allocUnsafeSlow(8192);

/** What differs between systems. `nameAt` is where `d_name` starts in a `struct dirent`. */
type Details = Pick<Files, "stat"> & {
  readonly file: string;
  readonly nameAt: number;
  readonly notEmpty: number;
};

export function libcFiles({ file, stat, nameAt, notEmpty }: Details): Files {
  let symbols: Library<typeof SYMBOLS>["symbols"] | undefined;
  const libc = (): NonNullable<typeof symbols> => {
    symbols ??= ffi.dlopen(file, SYMBOLS).symbols;
    return symbols;
  };
  const filled = (result: unknown): string | undefined =>
    result ? buffer.toString("utf8", 0, buffer.indexOf(0)) : undefined;

  // The path is in Latin-1, which keeps any bytes. A mount point gives EBUSY, whatever it holds.
  function removeTree(path: string): void {
    const name = toCName(path);
    const folder = libc().remove(name) === -1 && errno() === notEmpty && libc().opendir(name);
    if (!folder) return;
    for (let entry = libc().readdir(folder); entry; entry = libc().readdir(folder)) {
      const start = (Number(entry) + nameAt) as Pointer;
      const child = Buffer.from(ffi.toArrayBuffer(start, 0, libc().strlen(start))).toString("latin1");
      if (child !== "." && child !== "..") removeTree(`${path}/${child}`);
    }
    libc().closedir(folder);
    libc().remove(name);
  }

  return {
    stat,
    canAccess: (path, mode) => libc().access(cString(path), mode) === 0,
    realPath: (path) => filled(libc().realpath(cString(path), buffer)),
    setMode: (path, mode) => libc().chmod(cString(path), mode),
    makeFolder: (path) => libc().mkdir(cString(path), 0o777) === 0,
    makeLink: (target, path) => libc().symlink(cString(target), cString(path)) === 0,
    makeTemporaryFolder: (prefix) => filled(buffer.write(`${prefix}XXXXXX\0`) && libc().mkdtemp(buffer)),
    removeTree: (path) => removeTree(toLatin1(path)),
    printError: (line) => libc().write(STDERR, cString(`${line}\n`), Buffer.byteLength(line) + 1),
    startScript(script) {
      const input = libc().popen(cString(script), cString("we"));
      return () => {
        if (!input) return;
        libc().fputs(cString("\n"), input);
        libc().pclose(input);
      };
    },
    read(path) {
      const stream = libc().fopen(cString(path), cString("re"));
      if (!stream) return "";
      const parts: Buffer[] = [];
      while (parts.at(-1)?.length !== 0)
        parts.push(Buffer.from(buffer.subarray(0, libc().fread(buffer, 1, buffer.length, stream))));
      libc().fclose(stream);
      return `${Buffer.concat(parts)}`;
    },
    append(path, text) {
      const stream = libc().fopen(cString(path), cString("ae"));
      if (!stream) return false;
      const isTaken = libc().fputs(cString(text), stream) >= 0;
      return libc().fclose(stream) === 0 && isTaken;
    },
  };
}
