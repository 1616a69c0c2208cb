// Finds the command as execvp(3) does, and becomes it. If it can't, it says what is likely wrong.

import { orUndefined, quote } from "../model/errors.js";
import { CANNOT_RUN, NOT_FOUND, stop } from "./report.js";
import type { Variables } from "./start.js";

const { closeSync, existsSync, openSync, readSync, statSync } = process.getBuiltinModule("node:fs");

const DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const SOURCE_FILE = /\.[cm]?[jt]sx?$/;
/** The carriage return is then part of a program's name. Behind env, the exec itself would succeed. */
const CRLF_LINE = /^#![ \t]*(\S*\/env[ \t]+)?[^\s-]\S*\r\n/;
/** How much of a file the kernel reads for its #! line. */
const BINPRM_BUF_SIZE = 256;

const REASONS: Record<string, string> = {
  EACCES: "It isn't an executable file, or this user can't reach it.",
  ENOENT: "The interpreter that it names is missing.",
  ENOEXEC: "It is a script with no #! line, or a program for another machine.",
};

export function placesOf(name: string): string[] {
  if (name.includes("/")) return [name];
  return (process.env["PATH"] ?? DEFAULT_PATH).split(":").map((folder) => `${folder || "."}/${name}`);
}

function headOf(path: string): string {
  if (!statSync(path).isFile()) return "";
  const [fd, head] = [openSync(path, "r"), Buffer.alloc(BINPRM_BUF_SIZE)];
  const length = readSync(fd, head);
  closeSync(fd);
  return head.toString("latin1", 0, length);
}

function hintFor(name: string): string {
  if (name.startsWith("-")) return "Options go before the user.";
  if (/\s/.test(name)) return "Give each word as an argument of its own.";
  if (SOURCE_FILE.test(name)) return 'A source file needs "bun" in front.';
  return name.includes("/") ? "" : 'A package\'s command or script needs "bun run" in front.';
}

export function exec([name = "", ...args]: readonly string[], variables: Variables): never {
  if (!process.execve) stop("This command needs Bun 1.4 or later.");
  // Bun ignores these two, and so would the command. A handler is reset for it.
  for (const signal of ["SIGPIPE", "SIGXFSZ"]) process.on(signal, () => {});
  const env = Object.fromEntries(Object.entries(variables).filter(([, value]) => value !== undefined));
  const cannotRun = (why: string): never => stop(`Cannot run ${quote(name)}. ${why}`.trim(), CANNOT_RUN);
  let refusal: string | undefined;
  // A path is tried even if it can't be seen, so that a closed folder isn't taken for a missing file.
  for (const path of placesOf(name).filter((place) => place === name || existsSync(place))) {
    if (CRLF_LINE.test(orUndefined(() => headOf(path)) ?? ""))
      cannotRun("Its #! line ends in CRLF. Save it with LF line ends.");
    try {
      process.execve(path, [name, ...args], env);
    } catch (error) {
      const { code = "" } = error as NodeJS.ErrnoException;
      if (code === "EACCES" || existsSync(path)) refusal ??= REASONS[code] ?? `execve failed with ${code}.`;
    }
  }
  if (refusal) cannotRun(SOURCE_FILE.test(name) ? `${refusal} ${hintFor(name)}` : refusal);
  stop(`Found no ${quote(name)} that this user can reach. ${hintFor(name)}`.trim(), NOT_FOUND);
}
