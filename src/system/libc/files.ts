// The few file operations that the test helpers need, through libc because suites mock node:fs.

import type { Library, Pointer } from "bun:ffi";
import { UNKNOWN_ID } from "../../model/state.js";
import type { Files } from "../system.js";
import { ffi } from "./ffi.js";
import { checkAnswer } from "./getters.js";
import { checked, cString } from "./library.js";

const SYMBOLS = {
  access: { args: ["ptr", "i32"], returns: "i32" },
  fclose: { args: ["ptr"], returns: "i32" },
  fopen: { args: ["ptr", "ptr"], returns: "ptr" },
  fread: { args: ["ptr", "usize", "usize", "ptr"], returns: "i32" },
  mkdir: { args: ["ptr", "u32"], returns: "i32" },
  mkdtemp: { args: ["ptr"], returns: "ptr" },
  nftw: { args: ["ptr", "ptr", "i32", "i32"], returns: "i32" },
  realpath: { args: ["ptr", "ptr"], returns: "ptr" },
  remove: { args: ["ptr"], returns: "i32" },
  write: { args: ["i32", "ptr", "usize"], returns: "i32" },
} as const;

type Details = {
  readonly file: string;
  stat(path: Uint8Array, into: Uint32Array): number;
  /** Where `st_uid` is, in 32-bit words. `st_gid` follows it. */
  readonly uidAt: number;
  /** FTW_PHYS, FTW_MOUNT and FTW_DEPTH: follow no link, enter no mount, and take a folder's contents first. */
  readonly walkFlags: number;
};

export function libcFiles({ file, stat, uidAt, walkFlags }: Details): Files {
  let symbols: Library<typeof SYMBOLS>["symbols"] | undefined;
  const calls = (): Library<typeof SYMBOLS>["symbols"] => {
    symbols ??= ffi.dlopen(file, SYMBOLS).symbols;
    return symbols;
  };
  const withFile = (path: string, mode: string, body: (stream: Pointer) => void): void => {
    const stream = calls().fopen(cString(path), cString(mode)) as Pointer | null;
    if (!stream) return;
    body(stream);
    calls().fclose(stream);
  };
  return {
    ownerOf(path) {
      const words = new Uint32Array(64).fill(UNKNOWN_ID);
      checked("stat", stat(cString(path), words));
      return { uid: checkAnswer("stat", words[uidAt] as number), gid: words[uidAt + 1] as number };
    },
    realPath(path) {
      const result = Buffer.alloc(4096);
      return calls().realpath(cString(path), result)
        ? result.toString("utf8", 0, result.indexOf(0))
        : undefined;
    },
    canAccess: (path, mode) => calls().access(cString(path), mode) === 0,
    makeTemporaryFolder(prefix) {
      const template = Buffer.from(`${prefix}XXXXXX\0`);
      return calls().mkdtemp(template) ? template.toString("utf8", 0, template.length - 1) : undefined;
    },
    makeFolder: (path) => calls().mkdir(cString(path), 0o777) === 0,
    makeFile: (path) => withFile(path, "ae", () => {}),
    // `remove` takes the first of the callback's arguments, which is the path.
    removeTree: (path) => calls().nftw(cString(path), Reflect.get(calls().remove, "ptr"), 16, walkFlags),
    readText(path) {
      const text = Buffer.allocUnsafe(65536);
      let length = 0;
      withFile(path, "re", (stream) => {
        length = calls().fread(text, 1, text.length, stream);
      });
      return text.toString("utf8", 0, length);
    },
    printError(line) {
      const text = Buffer.from(`${line}\n`);
      calls().write(2, text, text.length);
    },
  };
}
