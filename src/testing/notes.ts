// Notes that outlive --isolate, which resets every global, and lines that are printed once in a run.

import { system } from "../system/index.js";
import { support } from "../system/test-support.js";

// They are kept in libc's environment, which `process.env` doesn't show. A child may inherit them, hence the pid.
const keyOf = (name: string): string => `BUN_PRIVILEGES_NOTE_${name}`;
const TAG = `${process.pid}:`;

export const IS_WORKER = process.env["BUN_TEST_WORKER_ID"] !== undefined;

export function recall(name: string): string | undefined {
  const text = system().getenv(keyOf(name));
  return text?.startsWith(TAG) ? text.slice(TAG.length) : undefined;
}

export function remember(name: string, text: string): void {
  system().setenv(keyOf(name), TAG + text);
}

export function sayOnce(name: string, line: string): void {
  if (recall(name) !== undefined) return;
  remember(name, "");
  if (!IS_WORKER || support().claim(name)) support().files.printError(`bun-privileges: ${line}`);
}
