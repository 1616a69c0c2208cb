// What the start was given, for COMMAND to get in turn: variables, arguments, descriptors and limits.
// Bun's own views of those have lost bytes and flags. So they come from the script's notes and from /proc, which a drop may close.

import { type Inheritance, readOwn, toLatin1, toUtf8 } from "../system/command-support.js";
import { say } from "./report.js";
import { copiedVariables, DESCRIPTORS, isAsNoted, LAUNCHER_CURE, NOTES, SCRIPT } from "./script.js";

const ASIDE = "ASIDE_FROM_BUN_";
const SET_BY_SCRIPT =
  /^(BUN_PRIVILEGES_(COMMAND|FOLDER|LINE_\d+)|BUN_RUNTIME_TRANSPILER_CACHE_PATH|PATH|PWD|OLDPWD)=/;
const KIB = 1024;

/** Undefined unless each string has its end, and so the list is whole. */
function split(block: string | undefined): string[] | undefined {
  return block === "" || block?.endsWith("\0") ? block.split("\0").slice(0, -1) : undefined;
}

/** For where the script made no copy. What the shell dropped or rewrote is then lost. */
function ownVariables(): string[] {
  const entries =
    split(readOwn("environ")) ?? Object.entries(process.env).map((pair) => toLatin1(pair.join("=")));
  if (SCRIPT === undefined) return entries;
  const original = (entry: string): string => (entry.startsWith(ASIDE) ? entry.slice(ASIDE.length) : entry);
  return entries.filter((entry) => !SET_BY_SCRIPT.test(entry)).map(original);
}

/** Each is NAME=VALUE, in Latin-1, which keeps any bytes. */
export const VARIABLES: readonly string[] = split(copiedVariables()) ?? ownVariables();

export function rawVariable(name: string): string | undefined {
  return VARIABLES.find((entry) => entry.startsWith(`${name}=`))?.slice(name.length + 1);
}

export function variable(name: string): string | undefined {
  const value = rawVariable(name);
  return value && toUtf8(value);
}

/** The last words of the command line, in Latin-1. `words` is how Bun read them. */
export function rawWords(words: readonly string[]): readonly string[] {
  const ascii = (list: readonly string[]): string => list.join("\0").replace(/[\x80-\uffff]/g, "");
  if (ascii(words) === words.join("\0")) return words;
  const raw = split(readOwn("cmdline"))?.slice(-words.length);
  // An old kernel cuts the list short.
  return raw && ascii(raw) === ascii(words) ? raw : words.map(toLatin1);
}

function findDescriptors(): number[] | undefined {
  const names = [...NOTES.keys()].filter((name) => name.startsWith(DESCRIPTORS));
  if (names.length === 0) return undefined;
  // Bun puts /dev/null in the place of a standard stream that is closed.
  const kept = [0, 1, 2].filter((fd) => !NOTES.has(`closed-${fd}`));
  const lost: number[] = [];
  for (const name of names) {
    const fd = Number(name.slice(DESCRIPTORS.length));
    // The noted standard streams are stat's own. The number of another that has been closed may be Bun's by now.
    if (fd > 2) (isAsNoted(name) ? kept : lost).push(fd);
  }
  if (lost.length > 0)
    say(
      `The command won't get descriptor ${lost.join(" or ")}, which was closed on the way to Bun. ${LAUNCHER_CURE}`,
    );
  return kept;
}

function limit(name: string, unit = 1): number | undefined {
  const text = NOTES.get(name);
  if (text === "unlimited") return Number.POSITIVE_INFINITY;
  return text && Number.isInteger(Number(text)) ? Number(text) * unit : undefined;
}

export function findInheritance(): Inheritance {
  return {
    descriptors: findDescriptors(),
    softFiles: limit("soft-files"),
    hardFiles: limit("hard-files"),
    softStack: limit("soft-stack", KIB),
  };
}
