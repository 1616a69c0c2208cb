// Words the refusal of a start in which the user could change what root runs. Each start may be a rebuild, so one mend has to be enough.

import { quote } from "../model/errors.js";
import { absolute, findAbove } from "./paths.js";
import { sentences, stop } from "./report.js";

const { dirname } = process.getBuiltinModule("node:path");

/** A path that the user could change. `cure` takes one thing that root runs out of its reach. The command's own files and Bun's have none. */
export type Danger = { readonly path: string; readonly cure?: string };

const OWN_IT = "only root own and write to that path, and to what root runs below it.";
const APART =
  'Install this command and Bun apart from it, as under "Apart from the app" in bun-privileges/docs/command.md.';

function refuse(uid: number, path: string, when: string, ...advice: (string | false)[]): never {
  const danger = `uid ${uid} can change ${quote(absolute(path))}${when}, and so what root runs at the next start.`;
  stop(sentences(danger, ...advice, "To start anyway, set BUN_PRIVILEGES_TRUST_USER=1."));
}

/** Taking a path from the user comes second. The start then works, but an app that writes there fails later. */
const orTakeAway = (cure: string): string => `Or else, if the app writes nothing there: ${cure}`;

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
  const other = holdsOwnFiles(there) && orTakeAway(`Let ${OWN_IT}`);
  const more = rest.length > 0 ? ` and ${rest.length} more` : "";
  const elsewhere = next !== undefined && `It can change ${quote(next)}${more} too.`;
  refuse(uid, top, "", moveOut(there), other, elsewhere);
}

/** `dangers` are all at the path of `gift`. `isRoots` is whether all would be root's alone, but for that --chown. */
export function refuseGift(uid: number, gift: string, dangers: readonly Danger[], isRoots: boolean): never {
  const leaveOut = isRoots
    ? "Leave out that --chown, and name only the folders that the app writes to."
    : `Leave out that --chown, and let ${OWN_IT}`;
  const when = ` after --chown ${quote(gift)}`;
  refuse(uid, dangers[0]?.path ?? gift, when, moveOut(dangers), orTakeAway(leaveOut));
}

export function refuseHardLink(uid: number, { path }: Danger): never {
  refuse(
    uid,
    path,
    " through a hard link",
    "Give root a copy of its own, as with bun add --backend=copyfile.",
  );
}
