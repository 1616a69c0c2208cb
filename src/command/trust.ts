// Refuses a start if the user could change what root runs at the next one. That is a guard, and no proof.
//
// It takes two looks. Root finds the files whose owner or mode is suspect, since only root can see into its own folders.
// After the drop, the kernel says whether the user really can write to one of them.

import { orUndefined } from "../model/errors.js";
import { fileIdOf } from "./file-id.js";
import { absolute, type Place, Ways, whyNotWritable } from "./paths.js";
import { refuseGift, refuseHardLink, refuseTopmost } from "./refusal.js";
import { findSources, type Source } from "./sources.js";

const { constants, existsSync } = process.getBuiltinModule("node:fs");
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

/** Call it before `gifts`, the paths of --chown, are given to the user. Afterwards, leaving the option out would cure nothing. */
export function refuseGifts(gifts: readonly string[], uid: number): void {
  if (gifts.length === 0) return;
  const links = findSources().flatMap(linksOf);
  const byPath = Map.groupBy(links, ({ path }) => path);
  const byId = Map.groupBy(byPath.keys(), fileIdOf);
  byId.delete(undefined);
  for (const gift of gifts) {
    // The way to anything inside a folder passes through that folder.
    const there = byId.get(fileIdOf(gift))?.flatMap((path) => byPath.get(path) ?? []);
    if (!there || whyNotWritable(gift) === "EROFS") continue;
    const isRoots = there[0]?.stat?.uid === 0 && !links.some((link) => isSuspect(link, uid));
    refuseGift(uid, gift, there, isRoots);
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

/** Call it as the user. */
export function refuseSuspects(suspects: readonly Link[], uid: number): void {
  const changeable = suspects.filter((suspect) => canChange(suspect, uid));
  if (changeable.length > 0) refuseTopmost(uid, changeable);
  const linked = suspects.find((suspect) => isOwnedElsewhere(suspect, uid));
  if (linked) refuseHardLink(uid, linked);
}
