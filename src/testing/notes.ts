// Notes that outlive --isolate, which resets every global, and lines that are printed once in a run.

import { system } from "../system/index.js";
import { support } from "../system/test-support.js";
import { files } from "./files.js";

// They are kept in libc's environment, which `process.env` doesn't show. A child may inherit them, hence the pid.
const keyOf = (name: string): string => `BUN_PRIVILEGES_NOTE_${name}`;
const TAG = `${process.pid}:`;

const WORKER = process.env["BUN_TEST_WORKER_ID"];
export const IS_WORKER = WORKER !== undefined;

export function recall(name: string): string | undefined {
  const text = system().environment().get(keyOf(name));
  return text?.startsWith(TAG) ? text.slice(TAG.length) : undefined;
}

export function remember(name: string, text: string): void {
  const { set } = system().environment();
  set(keyOf(name), TAG + text);
}

export function temporaryFolder(): string {
  return process.env["TMPDIR"] || process.env["TMP"] || process.env["TEMP"] || "/tmp";
}

// The workers of --parallel come and go, and share nothing but files. So an empty folder marks what has been said.
function isFirstWorkerTo(name: string): boolean {
  const mark = `${temporaryFolder()}/.bun-privileges-said-${support().nameParent()}-${name}`;
  // Where no mark can be made, the first worker speaks for all.
  return files().makeFolder(mark) || (WORKER === "1" && !files().stat(mark));
}

export function sayOnce(name: string, line: string): void {
  if (recall(name) !== undefined) return;
  remember(name, "");
  if (!IS_WORKER || isFirstWorkerTo(name)) files().printError(`bun-privileges: ${line}`);
}
