// Lets the tests' git use a repository of root's around the working directory, as in a monorepo.
// A GIT_ variable is the last resort, because suites and their libraries strip or refuse those.

import { files, foldersAbove, workingDirectory, X_OK } from "./files.js";

// git checks the owners of the top folder, of .git, and in a worktree or submodule, of the folder that .git names.
function needsTrust(top: string, uid: number): boolean {
  const marker = files().stat(`${top}/.git`);
  if (!marker) return false;
  const named = /^gitdir: (.*)/.exec(files().read(`${top}/.git`))?.[1] ?? ".git";
  const owners = [marker.uid, files().stat(named.startsWith("/") ? named : `${top}/${named}`)?.uid];
  // A third user's configuration and hooks stay distrusted.
  return (
    owners.every((owner) => owner === 0 || owner === uid) && [...owners, files().stat(top)?.uid].includes(0)
  );
}

/** The repositories around the working directory that git would refuse to `uid`, because root has a part of them. */
export function findDistrusted(uid: number): string[] {
  const folder = workingDirectory();
  return [folder, ...foldersAbove(folder)].filter((top) => needsTrust(top, uid));
}

/** Returns whether git will read what this has written. */
export function trustByConfig(home: string, tops: readonly string[]): boolean {
  const text = tops.map((top) => `[safe]\ndirectory = ${JSON.stringify(top)}\n`).join("");
  return files().append(`${home}/.gitconfig`, text) && process.env["GIT_CONFIG_GLOBAL"] === undefined;
}

const inQuotes = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;
const setting = (top: string): string => inQuotes(`safe.directory=${top}`);

/** Puts a script named git below `temporary`, and returns `path` with that in front. Undefined if it couldn't run. */
export function trustByScript(temporary: string, tops: readonly string[], path: string): string | undefined {
  const git = path
    .split(":")
    .map((place) => `${place}/git`)
    .find((file) => file.startsWith("/") && files().canAccess(file, X_OK));
  // A folder of its own, because `temporary` may be the tests' HOME. PATH can't hold a name with a colon.
  const folder = `${temporary}/.git-script`;
  const script = `${folder}/git`;
  if (!git || folder.includes(":") || !files().makeFolder(folder)) return undefined;
  const options = tops.map((top) => `-c ${setting(top)}`).join(" ");
  if (!files().append(script, `#!/bin/sh\nexec ${inQuotes(git)} ${options} "$@"\n`)) return undefined;
  files().setMode(script, 0o700);
  // This fails on a noexec mount.
  return [script, "/bin/sh"].every((file) => files().canAccess(file, X_OK)) ? `${folder}:${path}` : undefined;
}

/** Returns GIT_CONFIG_PARAMETERS with the repositories added. That is the variable in which git passes its own `-c` on. */
export const trustByVariable = (tops: readonly string[], old: string): string =>
  [old, ...tops.map(setting)].join(" ").trim();
