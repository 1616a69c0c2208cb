// Gives the test user Bun's stand-in for Node.
//
// With --bun, or where there is no Node, `bun run` puts a folder on PATH with two links to itself, named node and bun.
// Only root can enter root's. That folder stays as it is, and the user gets a copy.

import { files, X_OK } from "./files.js";

const EXECUTABLE = process.execPath;

export const STAND_IN_NAMES: readonly unknown[] = ["node", "bun"];

/** `bun run` sets these to the folder, or to the node in it. */
export const NODE_VARIABLES = ["NODE", "npm_node_execpath"];

/** A path that is that folder, or is the node in it. */
export const STAND_IN = /^\/.*\/bun-node-[\da-f-]+(?=(\/node)?$)/;

export function isClosedStandIn(path: string): boolean {
  const [folder] = STAND_IN.exec(path) ?? [];
  return folder !== undefined && files().stat(folder) !== undefined && !files().canAccess(folder, X_OK);
}

/** Makes the two links below `temporary`, and returns their folder. Undefined if it couldn't. */
export function makeStandIns(temporary: string): string | undefined {
  const folder = `${temporary}/.bun-node`;
  // PATH can't hold a name with a colon.
  if (folder.includes(":") || !files().makeFolder(folder)) return undefined;
  return STAND_IN_NAMES.every((name) => files().makeLink(EXECUTABLE, `${folder}/${name}`))
    ? folder
    : undefined;
}

/** A variable's value, with `own` in place of each folder of stand-ins that is closed. */
export function withStandIns(value: string, own: string): string {
  const replace = (path: string): string =>
    isClosedStandIn(path) ? path.replace(STAND_IN, () => own) : path;
  return value.split(":").map(replace).join(":");
}
