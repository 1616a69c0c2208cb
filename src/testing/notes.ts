// Notes that outlive --isolate, which resets every global, and lines that are printed once in a run.

import { system } from "../system/index.js";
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

/** Under --parallel, what every worker would say is left to the first one. */
export function sayOnce(name: string, line: string, isSpeaker = !IS_WORKER || WORKER === "1"): void {
  if (recall(name) !== undefined) return;
  remember(name, "");
  if (isSpeaker) files().printError(`bun-privileges: ${line}`);
}
