// Turns a user such as "app:web" into an Identity.
import type { Identity, Resolved } from "../model/accounts.js";
import { checkKeys, invalid, quote, unsupported } from "../model/errors.js";
import { ascending, UNKNOWN_ID } from "../model/state.js";
import { system } from "../system/index.js";
import { checkId, parseKey, requireUser, resolveGid } from "./lookup.js";

/** A user as `docker run --user` takes one: `"app"`, `"app:web"`, `1000` or `"1000:1000"`. */
export type User = number | string;

/** A group's name or ID. */
export type Group = number | string;

/** Which groups go with a user. */
export type GroupOptions = {
  /** The primary group, instead of the account's. The supplementary list is then just this group. */
  readonly group?: Group | undefined;
  /** The supplementary list, instead of the account's memberships. `"keep"` takes the process's current one. */
  readonly groups?: readonly Group[] | "keep" | undefined;
  /** Groups to add to that list. `"inherited"` takes the process's current ones, less gid 0 and root's memberships. */
  readonly addGroups?: readonly Group[] | "inherited" | undefined;
};

export const GROUP_OPTIONS = ["group", "groups", "addGroups"];

// What `resolveIdentity` gave out is frozen, so it needs no second check.
const checked = new WeakMap<Identity, Resolved>();

function isIdentity(user: unknown): user is Identity {
  return typeof user === "object" && user !== null && "uid" in user;
}

function splitUser(user: unknown): [user: number | string, group: string | undefined] {
  const colon = typeof user === "string" ? user.indexOf(":") : -1;
  if (colon === -1) return [parseKey("user", user), undefined];
  const text = user as string;
  return [parseKey("user", text.slice(0, colon)), text.slice(colon + 1).trim() || undefined];
}

export function resolveGroups(groups: unknown, toGid: (group: unknown) => number = resolveGid): number[] {
  if (!Array.isArray(groups)) throw invalid("list of groups", groups, "Pass an array.");
  const unique = new Set<number>();
  for (const group of groups) unique.add(toGid(group));
  const gids = ascending(unique);
  const limit = system().accounts.maxGroups();
  if (gids.length <= limit) return gids;
  throw invalid("number of groups", gids.length, `The kernel allows at most ${limit}.`);
}

/** For calls that change only uids, where a group in the name would be silently ignored. */
export function resolveUid(user: unknown): number {
  system();
  if (isIdentity(user)) return checkId("uid", user.uid);
  const [key, group] = splitUser(user);
  if (group) throw invalid("user", user, "This call changes no group. Leave it out, or use dropPrivileges.");
  return typeof key === "number" ? key : checkId(`uid of ${quote(key)}`, requireUser(key).uid);
}

// What a container runtime or service manager gave the process, as opposed to what it has for being root.
function inheritedGroups(): number[] {
  const { accounts } = system();
  const root = accounts.findUser(0);
  const roots = new Set([0, ...(root ? accounts.findMemberships(root) : [])]);
  return system()
    .readIds()
    .groups.filter((gid) => !roots.has(gid));
}

function withAdded(groups: readonly number[], { addGroups, groups: base }: GroupOptions): readonly number[] {
  if (addGroups === undefined) return groups;
  if (addGroups !== "inherited" && !Array.isArray(addGroups))
    throw invalid("addGroups", addGroups, 'Pass an array, or "inherited".');
  if ((addGroups === "inherited" || base === "keep") && hasUnknownGroup()) {
    throw unsupported(
      `Cannot add groups: the process has one that its user namespace may not map, and a new list would lose it. Pass groups: "keep" alone.`,
    );
  }
  return resolveGroups([...groups, ...(addGroups === "inherited" ? inheritedGroups() : addGroups)]);
}

function hasUnknownGroup(): boolean {
  return system().readState().groups.includes(UNKNOWN_ID);
}

export function resolve(user: User | Identity, options: GroupOptions, allowed = GROUP_OPTIONS): Resolved {
  system();
  checkKeys("option", options, allowed);
  const identity = isIdentity(user) ? user : undefined;
  const known =
    identity &&
    options.group === undefined &&
    options.groups === undefined &&
    options.addGroups === undefined &&
    checked.get(identity);
  if (known) return known;
  const [key, suffix] = identity ? [checkId("uid", identity.uid)] : splitUser(user);

  let named = options.group === undefined ? undefined : resolveGid(options.group);
  if (suffix !== undefined) {
    const gid = resolveGid(suffix);
    if ((named ?? gid) !== gid)
      throw invalid("group", options.group, `${quote(user)} names another. Name one.`);
    named = gid;
  }

  const account =
    typeof key === "string" || (!identity && named === undefined) ? requireUser(key) : undefined;
  const uid = checkId("uid", account ? account.uid : key);
  const gid = checkId("gid", named ?? (identity ?? account)?.gid);

  let groups: readonly number[];
  if (options.groups === "keep") groups = system().readIds().groups;
  else if (options.groups !== undefined) groups = resolveGroups(options.groups);
  else if (named !== undefined) groups = [named];
  else
    groups = resolveGroups(account ? system().accounts.findMemberships(account) : identity?.groups, (id) =>
      checkId("gid", id),
    );

  const name = account && (/^[\w.-]+$/.test(account.name) ? account.name : quote(account.name));
  const label = name ? `${name} (uid ${uid})` : `uid ${uid}`;
  const keepsUnknownGroup = options.groups === "keep" && hasUnknownGroup();
  return { uid, gid, groups: withAdded(groups, options), account, label, keepsUnknownGroup };
}

/** Does the lookups for a user once, so that later calls need none. Changes nothing. */
export function resolveIdentity(user: User | Identity, options: GroupOptions = {}): Identity {
  const resolved = resolve(user, options);
  const identity = Object.freeze({
    uid: resolved.uid,
    gid: resolved.gid,
    groups: Object.freeze([...resolved.groups]),
  });
  checked.set(identity, resolved);
  return identity;
}
