// How Bun was started: by the shell script beside this file, or directly, in an image with no shell.

import { stop } from "./report.js";

export type Variables = Record<string, string | undefined>;

const FLAGS = ["--no-env-file", "--config=/dev/null", "--tsconfig-override=/dev/null", "--no-install"];
const ASIDE = "ASIDE_FROM_BUN_";

/** The path by which the script was run, if it was. */
export const SCRIPT = process.env["BUN_PRIVILEGES_COMMAND"];

/** Too late to keep Bun from reading anything, but a start that lacks them then never seems to work. */
export function requireFlags(): void {
  if (FLAGS.every((flag) => process.execArgv.includes(flag))) return;
  stop(`Bun may obey the user's files. Run this file without "bun", or as: bun ${FLAGS.join(" ")} FILE ...`);
}

/** The variables as they were before the script changed them. */
export function originalVariables(): Variables {
  if (SCRIPT === undefined) return { ...process.env };
  const { BUN_PRIVILEGES_COMMAND, BUN_RUNTIME_TRANSPILER_CACHE_PATH, ...others } = process.env;
  const original = (name: string): string => (name.startsWith(ASIDE) ? name.slice(ASIDE.length) : name);
  return Object.fromEntries(Object.entries(others).map(([name, value]) => [original(name), value]));
}
