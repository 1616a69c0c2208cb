// Undoes what the shell script beside this file did to start Bun safely. In an image with no shell, there was no script.

import { stop } from "./report.js";

const { closeSync } = process.getBuiltinModule("node:fs");

export type Variables = Record<string, string | undefined>;

const FLAGS = ["--no-env-file", "--config=/dev/null", "--tsconfig-override=/dev/null", "--no-install"];
const ASIDE = "ASIDE_FROM_BUN_";
const SET_BY_SCRIPT = /^(BUN_PRIVILEGES_(COMMAND|FOLDER)|BUN_RUNTIME_TRANSPILER_CACHE_PATH|PATH|PWD|OLDPWD)$/;

/** The path by which the script was run, if it was. */
export const SCRIPT = process.env["BUN_PRIVILEGES_COMMAND"];

function originalVariables(): Variables {
  if (SCRIPT === undefined) return { ...process.env };
  const original = (name: string): string => (name.startsWith(ASIDE) ? name.slice(ASIDE.length) : name);
  const entries = Object.entries(process.env).filter(([name]) => !SET_BY_SCRIPT.test(name));
  return Object.fromEntries(entries.map(([name, value]) => [original(name), value]));
}

/** The variables as they were before the script changed them. */
export const VARIABLES: Readonly<Variables> = originalVariables();

export function returnToWorkingDirectory(): void {
  const wayBack = process.env["BUN_PRIVILEGES_FOLDER"];
  if (wayBack === undefined) return;
  const fd = Number(wayBack.split("/").at(-1));
  try {
    process.chdir(wayBack);
  } catch (error) {
    // Once the descriptor has been closed, its number may be in use for another file.
    if (!["ENOENT", "ENOTDIR"].includes((error as NodeJS.ErrnoException).code ?? "")) throw error;
    const cure = 'If the "bun" on PATH is a launcher that closes descriptors, put Bun itself before it.';
    stop(`Cannot go back to the working directory, because descriptor ${fd} was closed. ${cure}`);
  }
  closeSync(fd);
}

/** By now Bun has read whatever a missing flag let it read. Stopping still makes sure that the mistake is noticed. */
export function requireFlags(): void {
  if (FLAGS.every((flag) => process.execArgv.includes(flag))) return;
  stop(`Bun may obey the user's files. Run this file without "bun", or as: bun ${FLAGS.join(" ")} FILE ...`);
}
