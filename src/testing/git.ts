// Lets the tests' git use a repository of root's around the working directory, as in a monorepo.
// A GIT_ variable is the last resort, because suites and their libraries strip or refuse those.
// Nothing is written in a real home. The script and the variable take git 2.38, or 2.48 for a clone.

import { files, foldersAbove, inQuotes, workingDirectory, X_OK } from "./files.js";

// git checks the owners of the top folder, of .git, and in a worktree or submodule, of the folder that .git names.
// It knows a repository by its top folder, but the source of a clone by either of the others.
function namesToTrust(top: string, uid: number): string[] {
  const named = /^gitdir: (.*)/.exec(files().read(`${top}/.git`))?.[1] ?? ".git";
  const gitdir = files().realPath(named.startsWith("/") ? named : `${top}/${named}`) ?? "";
  const owners = [`${top}/.git`, gitdir].map((path) => files().stat(path)?.uid);
  // A third user's configuration and hooks stay distrusted.
  if (!owners.every((owner) => owner === 0 || owner === uid)) return [];
  return [...owners, files().stat(top)?.uid].includes(0) ? [...new Set([top, `${top}/.git`, gitdir])] : [];
}

/** The repositories around the working directory that git would refuse to `uid`, because root has a part of them. */
export function findDistrusted(uid: number): string[] {
  const folder = workingDirectory();
  return [folder, ...foldersAbove(folder)].flatMap((top) => namesToTrust(top, uid));
}

/** Returns whether git will read what this has written. */
export function trustByConfig(home: string, tops: readonly string[]): boolean {
  const text = tops.map((top) => `[safe]\ndirectory = ${JSON.stringify(top)}\n`).join("");
  return files().append(`${home}/.gitconfig`, text) && process.env["GIT_CONFIG_GLOBAL"] === undefined;
}

/** Puts a script named git below `temporary`, and returns `path` with that in front. Undefined if it couldn't run. */
export function trustByScript(temporary: string, tops: readonly string[], path: string): string | undefined {
  const places = path.split(":").map((place) => `${place || "."}/git`);
  // Where there is no git, a suite must not find one. A folder by that name is none.
  const hasGit = places.some((file) => files().canAccess(file, X_OK) && !files().stat(`${file}/`));
  // A folder of its own, because `temporary` may be the tests' HOME. PATH can't hold a name with a colon.
  const folder = `${temporary}/.git-script`;
  const script = `${folder}/git`;
  if (!hasGit || folder.includes(":") || !files().makeFolder(folder)) return undefined;
  // It searches at each run, since a suite may add a stub later. BusyBox's `command -v` would take a file that can't run.
  // It takes itself off PATH, wherever it stands, so that a wrapper which hands on to the next git doesn't come back to it.
  // It has no variable of its own, since that could be one that the suite exports.
  const entry = inQuotes(`:${folder}:`);
  const tries = places.map(inQuotes).map((git) => `[ -f ${git} ] && [ -x ${git} ] && exec ${git} "$@"`);
  const text = `#!/bin/sh
    PATH=:$PATH:
    while :; do
      case $PATH in *${entry}*) PATH=\${PATH%%${entry}*}:\${PATH#*${entry}} ;; *) break ;; esac
    done
    PATH=\${PATH#:}; PATH=\${PATH%:}
    export GIT_CONFIG_PARAMETERS="\${GIT_CONFIG_PARAMETERS:+$GIT_CONFIG_PARAMETERS }"${inQuotes(trustByVariable(tops, ""))}
    ${tries.join("\n")}
    exit 127\n`;
  if (!files().append(script, text)) return undefined;
  files().setMode(script, 0o700);
  // This fails on a noexec mount.
  return [script, "/bin/sh"].every((file) => files().canAccess(file, X_OK)) ? `${folder}:${path}` : undefined;
}

/** Returns GIT_CONFIG_PARAMETERS with the repositories added. That is the variable in which git passes its own `-c` on. */
export const trustByVariable = (tops: readonly string[], old: string): string =>
  [old, ...tops.map((top) => inQuotes(`safe.directory=${top}`))].join(" ").trim();
