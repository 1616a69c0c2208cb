// Finds the command on PATH, and becomes it.
//
// The search passes over a file that this user can't reach or execute, and over a script whose interpreter is missing.
// Any other failure ends it, or a later program of the same name would run in silence. No file is handed to a shell.

import { orUndefined, quote } from "../model/errors.js";
import { type Inheritance, replaceProcess, toUtf8 } from "../system/command-support.js";
import { rawVariable } from "./given.js";
import { explainMissing, explainRefusal } from "./hints.js";
import { isProgram, placesOf } from "./paths.js";
import { CANNOT_RUN, NOT_FOUND, stop } from "./report.js";

const { closeSync, existsSync, openSync, readSync } = process.getBuiltinModule("node:fs");

/**
 * A #! line whose program's name ends in a carriage return, and so can't be found. We look for it before the exec,
 * because with /usr/bin/env the exec would succeed, and env would then fail without saying why.
 */
const CRLF_LINE = /^#![ \t]*(\S*\/env[ \t]+)?[^\s-]\S*\r\n/;
const INTERPRETER = /^#![ \t]*(\S+)/;
/** How much of a file the kernel reads for its #! line. */
const BINPRM_BUF_SIZE = 256;

const PASSED_OVER = ["EACCES", "ENOENT", "ENOTDIR", "ELOOP"];

function headOf(path: Buffer): string {
  if (!isProgram(path)) return "";
  const [fd, head] = [openSync(path, "r"), Buffer.alloc(BINPRM_BUF_SIZE)];
  const length = readSync(fd, head);
  closeSync(fd);
  return head.toString("utf8", 0, length);
}

/** `words` and `variables` are in Latin-1, which keeps any bytes. `user` is for a hint. */
export function exec(
  user: string,
  words: readonly string[],
  variables: readonly string[],
  inheritance: Inheritance,
): never {
  const [rawName = ""] = words;
  const name = toUtf8(rawName);
  const cannotRun = (why: string): never => stop(`Cannot run ${quote(name)}. ${why}`, CANNOT_RUN);
  let firstRefusal: string | undefined;
  for (const place of placesOf(rawName, rawVariable("PATH"))) {
    const path = Buffer.from(place, "latin1");
    // A path is tried even if it can't be seen, so that a closed folder isn't taken for a missing file.
    if (place !== rawName && !existsSync(path)) continue;
    const head = orUndefined(() => headOf(path)) ?? "";
    if (CRLF_LINE.test(head)) cannotRun("Its #! line ends in CRLF. Save it with LF line ends.");
    try {
      replaceProcess(place, words, variables, inheritance);
    } catch (error) {
      const { code = "" } = error as NodeJS.ErrnoException;
      if (code !== "EACCES" && !existsSync(path)) continue;
      const refusal = explainRefusal(code, `${path}`, INTERPRETER.exec(head)?.[1]);
      if (!PASSED_OVER.includes(code)) cannotRun(refusal);
      firstRefusal ??= refusal;
    }
  }
  if (firstRefusal) cannotRun(firstRefusal);
  stop(explainMissing(name, user), NOT_FOUND);
}
