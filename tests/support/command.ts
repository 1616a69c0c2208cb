// Runs the package's command, with private accounts.
import { expect } from "bun:test";
import { chmodSync } from "node:fs";
import { join } from "node:path";
import { exec } from "./harness.ts";
import { parse } from "./proc.ts";
import { checkout, folder } from "./stage.ts";
import * as starts from "./starts.ts";

export const STATUS = ["cat", "/proc/self/status"];
export const FLAGS = ["--no-env-file", "--config=/dev/null", "--tsconfig-override=/dev/null", "--no-install"];

/** `by` is what stands for the word bun-privileges. */
export const launch = (args, { start = starts.root, by = ["bun-privileges"], accounts, ...options } = {}) =>
  exec([...starts.accounts(accounts), ...start, ...by, ...args], options);

/** What /proc shows of the command, beside what was said on the way. */
export async function stateAfter(args, options) {
  const { stdout, stderr, status } = await launch([...args, ...STATUS], options);
  if (status !== 0) throw new Error(`The command exited with ${status}:\n${stderr}`);
  return { ...parse(stdout), stderr };
}

/** Matches one line from the command, which holds `pattern`. */
export const line = (pattern) => expect.stringMatching(new RegExp(`^bun-privileges: .*${pattern}.*\\n$`));

/** Runs the suite's files for one subject, behind a prefix. */
export const suiteTests = (subject, start, flags = []) =>
  exec(
    [...start, process.execPath, "test", "--parallel=2", "--no-isolate", `tests/suite/${subject}/`, ...flags],
    {
      cwd: checkout,
      timeout: 280_000,
    },
  );

/** A new folder of executable files. */
export function programs(files) {
  const path = folder(files);
  for (const name of Object.keys(files)) chmodSync(join(path, name), 0o755);
  return path;
}
