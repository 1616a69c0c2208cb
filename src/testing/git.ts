// Lets the tests' git use a repository of root's around the working directory, as in a monorepo.
// It sets no GIT_ variable, because suites and their libraries strip or refuse those.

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

export function trustByConfig(home: string, repositories: readonly string[]): void {
  for (const top of repositories)
    files().append(`${home}/.gitconfig`, `[safe]\ndirectory = ${JSON.stringify(top)}\n`);
}

/** For a home that isn't ours to write in: puts a script named git into `folder`, and returns `path` with that in front. */
export function trustByScript(folder: string, repositories: readonly string[], path: string): string {
  const git = path
    .split(":")
    .map((place) => `${place}/git`)
    .find((file) => file.startsWith("/") && files().canAccess(file, X_OK));
  if (!git) return path;
  const words = [git, ...repositories.flatMap((top) => ["-c", `safe.directory=${top}`])];
  files().append(
    `${folder}/git`,
    `#!/bin/sh\nexec ${words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ")} "$@"\n`,
  );
  files().setMode(`${folder}/git`, 0o700);
  return `${folder}:${path}`;
}
