// Reads what the shell script beside this file noted of the start, and goes back to its folder. In an image with no shell, there was no script.

import { fileIdOf } from "./file-id.js";
import { stop } from "./report.js";

const { closeSync } = process.getBuiltinModule("node:fs");

const FLAGS = ["--no-env-file", "--config=/dev/null", "--tsconfig-override=/dev/null", "--no-install"];
export const DESCRIPTORS = "/proc/self/fd/";
/** The first needs no access to the folder, and the second no /proc. */
const NAMES_OF_FOLDER = ["/proc/self/cwd", "."];

export const LAUNCHER_CURE = 'If the "bun" on PATH is a launcher that does that, put Bun itself before it.';

/** The path by which the script was run, if it was. */
export const SCRIPT = process.env["BUN_PRIVILEGES_COMMAND"];

function readLines(): string[] {
  const lines: string[] = [];
  for (;;) {
    const line = SCRIPT && process.env[`BUN_PRIVILEGES_LINE_${lines.length}`];
    if (!line) return lines;
    lines.push(line);
  }
}

const LINES = readLines();

/** The script's lines of the form "NAME VALUE". The rest are base64, which has no space. */
export const NOTES: ReadonlyMap<string, string> = new Map(
  LINES.filter((line) => line.includes(" ")).map((line) => line.split(/ (.*)/, 2) as [string, string]),
);

/** The whole of /proc/PID/environ as it was at the start, in Latin-1, if the script could copy it. */
export function copiedVariables(): string | undefined {
  const base64 = LINES.filter((line) => !line.includes(" ")).join("");
  return NOTES.has("variables") ? Buffer.from(base64, "base64").toString("latin1") : undefined;
}

/** Whether `path` leads to the file that it did at the start. */
export function isAsNoted(path: string): boolean {
  return NOTES.has(path) && NOTES.get(path) === fileIdOf(path);
}

function goBack(wayBack: string): void {
  const fd = wayBack.startsWith(DESCRIPTORS) ? Number(wayBack.slice(DESCRIPTORS.length)) : undefined;
  try {
    process.chdir(wayBack);
  } catch (error) {
    // Once the descriptor has been closed, its number may be in use for another file.
    if (!["ENOENT", "ENOTDIR"].includes((error as NodeJS.ErrnoException).code ?? "")) throw error;
    const cause = fd === undefined ? "it was moved." : `descriptor ${fd} was closed. ${LAUNCHER_CURE}`;
    stop(`Cannot go back to the working directory, because ${cause}`);
  }
  if (fd !== undefined) closeSync(fd);
}

export function returnToWorkingDirectory(): void {
  const wayBack = process.env["BUN_PRIVILEGES_FOLDER"];
  if (wayBack !== undefined) goBack(wayBack);
  const folder = NAMES_OF_FOLDER.find((name) => NOTES.has(name));
  if (folder !== undefined && !isAsNoted(folder))
    stop(
      `This isn't the folder where the start began: something changed the folder, or reused a descriptor. ${LAUNCHER_CURE}`,
    );
}

/** By now Bun has read whatever a missing flag let it read. Stopping still makes sure that the mistake is noticed. */
export function requireFlags(): void {
  if (FLAGS.every((flag) => process.execArgv.includes(flag))) return;
  stop(`Bun may obey the user's files. Run this file without "bun", or as: bun ${FLAGS.join(" ")} FILE ...`);
}
