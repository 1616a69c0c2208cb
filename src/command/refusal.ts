// Words the refusal of a start in which the user could change what root runs. Each start may be a rebuild, so one mend has to be enough.

import { quote } from "../model/errors.js";
import { absolute, findAbove } from "./paths.js";
import { sentences, stop } from "./report.js";

const { dirname } = process.getBuiltinModule("node:path");

/** A path that the user could change. `cure` takes one thing that root runs out of its reach. The command's own files and Bun's have none. */
export type Danger = { readonly path: string; readonly cure?: string };

const OWN_IT = "only root own and write to that path, and to what root runs below it.";
const APART = "Install this command and Bun apart from it.";

function refuse(uid: number, path: string, when: string, ...advice: (string | false)[]): never {
  const danger = `uid ${uid} can change ${quote(absolute(path))}${when}, and so what root runs at the next start.`;
  stop(sentences(danger, ...advice, "To start anyway, set BUN_PRIVILEGES_TRUST_USER=1."));
}

const either = (cures: readonly string[]): string => cures.join(" Or else: ");

const holdsOwnFiles = (dangers: readonly Danger[]): boolean => dangers.some(({ cure }) => cure === undefined);

/** Every step that it takes for root to run nothing from there. */
const moveOut = (dangers: readonly Danger[]): string =>
  [...new Set(dangers.map(({ cure }) => cure ?? APART))].join(" Also: ");

/** The paths that lie below no other, the shortest first. */
function topmostOf(dangers: readonly Danger[]): string[] {
  const paths = new Set(dangers.map(({ path }) => absolute(path)));
  const isTopmost = (path: string): boolean =>
    dirname(path) === path || findAbove(dirname(path), paths) === undefined;
  return [...paths].filter(isTopmost).sort((a, b) => a.length - b.length);
}

export function refuseTopmost(uid: number, dangers: readonly Danger[]): never {
  const [top = "", next, ...rest] = topmostOf(dangers);
  const there = dangers.filter(({ path }) => absolute(path) === top);
  const cure = holdsOwnFiles(there) ? either([`Let ${OWN_IT}`, moveOut(there)]) : moveOut(there);
  const more = rest.length > 0 ? ` and ${rest.length} more` : "";
  refuse(uid, top, "", cure, next !== undefined && `It can change ${quote(next)}${more} too.`);
}

/** `dangers` are all at the path of `gift`. `isRoots` is whether all would be root's alone, but for that --chown. */
export function refuseGift(uid: number, gift: string, dangers: readonly Danger[], isRoots: boolean): never {
  const leaveOut = isRoots
    ? "Leave out that --chown, and name only the folders that the app writes to."
    : `Leave out that --chown, and let ${OWN_IT}`;
  // The --chown is the mistake if it gives the app away. A home or a volume is meant to be the user's.
  const cures =
    isRoots && holdsOwnFiles(dangers) ? [leaveOut, moveOut(dangers)] : [moveOut(dangers), leaveOut];
  refuse(uid, dangers[0]?.path ?? gift, ` after --chown ${quote(gift)}`, either(cures));
}

export function refuseHardLink(uid: number, { path }: Danger): never {
  refuse(
    uid,
    path,
    " through a hard link",
    "Give root a copy of its own, as with bun add --backend=copyfile.",
  );
}
