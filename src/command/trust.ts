// Refuses a start if the user could change what root runs at the next one. That is a guard, and no proof.
//
// It takes two looks. Root finds the files whose owner or mode is suspect, since only root can see into its own folders.
// After the drop, the kernel says whether the user really can write to one of them.

import type { Stats } from "node:fs";
import { orUndefined, quote } from "../model/errors.js";
import { absolute, findAbove, type Place, realPathOf, Ways, whyNotWritable } from "./paths.js";
import { sentences, stop } from "./report.js";
import { findSources, type Source } from "./sources.js";

const { constants, existsSync, statSync } = process.getBuiltinModule("node:fs");
const { relative } = process.getBuiltinModule("node:path");

const S_ISVTX = 0o1000;

/** A file that root runs, or a folder in which a name on the way to one is looked up. `entry` is what that name led to. */
type Link = Place & Pick<Source, "cure"> & { readonly entry?: Place };

function linksOf({ paths, ...advice }: Source): Link[] {
  const ways = new Ways();
  // A relative path is followed from here too, since the user stays here even if a folder above is closed to it.
  const forms = paths.flatMap((path) => (path.startsWith("/") ? path : [path, `${absolute(".")}/${path}`]));
  const files = forms.flatMap((path) => ways.follow(path) ?? []);
  const folders = ways.steps.map(({ folder, entry }) => ({ ...folder, entry }));
  return [...files, ...folders].map((place) => ({ ...place, ...advice }));
}

function refuse(uid: number, { path }: Link, cure: string, when = ""): never {
  const danger = `uid ${uid} can change ${quote(absolute(path))}${when}, and so what root runs at the next start.`;
  stop(`${danger} ${cure} To start anyway, set BUN_PRIVILEGES_TRUST_USER=1.`);
}

const idOf = (stat: Stats | undefined): string | undefined => stat && `${stat.dev} ${stat.ino}`;

/** Call it before `gifts`, the paths of --chown, are given to the user. Afterwards, leaving the option out would cure nothing. */
export function refuseGifts(gifts: readonly string[], uid: number): void {
  if (gifts.length === 0) return;
  const links = findSources().flatMap(linksOf);
  const byId = new Map(links.filter(({ stat }) => stat).map((link) => [idOf(link.stat), link]));
  for (const gift of gifts) {
    // The way to anything inside a folder passes through that folder.
    const link = byId.get(idOf(orUndefined(() => statSync(gift))));
    if (!link || whyNotWritable(gift) === "EROFS") continue;
    const cure = "Leave out that --chown, and name only the folders that the app writes to.";
    refuse(
      uid,
      link,
      sentences(cure, link.cure !== undefined && `Or else: ${link.cure}`),
      ` after --chown ${quote(gift)}`,
    );
  }
}

function isSuspect({ path, stat, entry }: Link, uid: number): boolean {
  if (!stat || (stat.uid !== uid && !(stat.mode & (constants.S_IWGRP | constants.S_IWOTH)))) return false;
  // In a sticky folder, such as /tmp, the user can add a name or replace its own link, but not replace others' files.
  const isProtected =
    entry?.stat &&
    stat.mode & S_ISVTX &&
    stat.uid !== uid &&
    !(entry.stat.isSymbolicLink() && entry.stat.uid === uid);
  return !isProtected && whyNotWritable(path) !== "EROFS";
}

/** Call it as root. */
export function findSuspects(uid: number): Link[] {
  return findSources()
    .flatMap(linksOf)
    .filter((link) => isSuspect(link, uid));
}

function canChange({ path, stat }: Link, uid: number): boolean {
  // The user stays in the working directory, even if a folder above it is closed.
  return [path, orUndefined(() => relative(".", path) || ".") ?? path].some((name) => {
    const code = whyNotWritable(name);
    // An owner can change the mode.
    return code === undefined || (stat?.uid === uid && existsSync(name) && code !== "EROFS");
  });
}

/** A closed folder doesn't protect such a file, and there is no telling where its other names are. */
function isOwnedElsewhere({ path, stat }: Link, uid: number): boolean {
  return stat?.uid === uid && stat.isFile() && stat.nlink > 1 && !existsSync(path);
}

function cureForOwnFile({ path, stat }: Link, uid: number, home: string | undefined): string {
  if (home?.startsWith("/home/") && findAbove(absolute(path), new Set([realPathOf(home)])))
    return "Keep the app, this command and Bun out of the user's home, as with WORKDIR /app, or BUN_INSTALL=/usr/local for bun add -g.";
  if (stat?.uid !== uid) return "Let only root write to it, as with chmod -R go-w.";
  return "Let root own it, with no chown -R or COPY --chown of the app. If the project is mounted, install this command in the image instead.";
}

/** Call it as the user. */
export function refuseSuspects(suspects: readonly Link[], uid: number, home: string | undefined): void {
  for (const suspect of suspects) {
    if (canChange(suspect, uid)) refuse(uid, suspect, suspect.cure ?? cureForOwnFile(suspect, uid, home));
    if (isOwnedElsewhere(suspect, uid))
      refuse(
        uid,
        suspect,
        "Give root a copy of its own, as with bun add --backend=copyfile.",
        " through a hard link",
      );
  }
}
