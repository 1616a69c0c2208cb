// Says what is likely wrong when the command can't be found or run.

import { quote } from "../model/errors.js";
import { closedFolders, isProgram, placesOf } from "./paths.js";
import { sentences } from "./report.js";

const SOURCE_FILE = /\.[cm]?[jt]sx?$/;
const NEEDS_BUN = 'A source file needs "bun" in front.';

const REASONS: Record<string, string> = {
  EACCES: "It isn't an executable file, or this user can't reach it.",
  EAGAIN:
    "This user has more processes and threads than its limit, RLIMIT_NPROC, allows. " +
    "Raise that with ulimit -u, Docker's --ulimit nproc or systemd's LimitNPROC=.",
  ENOENT: "The interpreter that it names is missing.",
  ENOEXEC: "It is a script with no #! line, or a program for another machine.",
  ETXTBSY: "Some process has it open for writing.",
};

function nameClosedFolders(paths: readonly string[], goal: string): string {
  const closed = closedFolders(paths).map(quote);
  return closed.length === 0 ? "" : `This user can't enter ${closed.join(" or ")}, on the way to ${goal}.`;
}

/** For a start such as `bun-privileges bun run start`, where the user may have been left out. */
export function hintForUser(user: string): string {
  if (user !== "bun" && !placesOf(user).some(isProgram)) return "";
  return `The first word, ${quote(user)}, was taken as the user. The command comes after the user.`;
}

function hintForName(name: string): string {
  if (name.startsWith("-")) return "Options go before the user.";
  if (/\s/.test(name)) return "Give each word as an argument of its own.";
  if (SOURCE_FILE.test(name)) return NEEDS_BUN;
  if (name.includes("/") || ["bun", "bunx", "node", "run"].includes(name)) return "";
  return 'A package\'s command or script needs "bun run" in front.';
}

/** `code` is what execve failed with. */
export function explainRefusal(code: string, path: string, interpreter: string | undefined): string {
  return sentences(
    REASONS[code] ?? `execve failed with ${code}.`,
    nameClosedFolders([path], "it"),
    interpreter !== undefined && nameClosedFolders([interpreter], "its interpreter"),
    SOURCE_FILE.test(path) && NEEDS_BUN,
  );
}

export function explainMissing(name: string, user: string): string {
  return sentences(
    `Found no ${quote(name)} that this user can reach.`,
    nameClosedFolders(placesOf(name), "a place where PATH may have it"),
    hintForUser(user),
    hintForName(name),
  );
}
