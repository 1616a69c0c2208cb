// Turns a user such as "app:web" into an Identity.
import type { Identity, Resolved } from "../model/accounts.js";
import { checkKeys, invalid, quote, unsupported } from "../model/errors.js";
import { ascending } from "../model/state.js";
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

function splitUser(user: unknown): [user: User, group: Group | undefined] {
  const colon = typeof user === "string" ? user.indexOf(":") : -1;
  if (colon === -1) return [parseKey("user", user), undefined];
  const text = user as string;
  const group = text.slice(colon + 1).trim();
  return [parseKey("user", text.slice(0, colon)), group ? parseKey("group", group) : undefined];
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
  if (group !== undefined)
    throw invalid("user", user, "This call changes no group. Leave it out, or use dropPrivileges.");
  return typeof key === "number" ? key : checkId(`uid of ${quote(key)}`, requireUser(key).uid);
}

/** Those of a process's `groups` that a container runtime or service manager gave it, and that it doesn't have for being root. */
export function inheritedGroups(groups: readonly number[]): number[] {
  const { accounts } = system();
  const root = accounts.findUser(0);
  const roots = new Set([0, ...(root ? accounts.findMemberships(root) : [])]);
  return groups.filter((gid) => !roots.has(gid));
}

function withAdded(groups: readonly number[], { addGroups, groups: base }: GroupOptions): readonly number[] {
  if (addGroups === undefined) return groups;
  if (addGroups !== "inherited" && !Array.isArray(addGroups))
    throw invalid("addGroups", addGroups, 'Pass an array, or "inherited".');
  if ((addGroups === "inherited" || base === "keep") && system().readGroups().hasUnknown) {
    throw unsupported(
      `Cannot add groups: the process has one that its user namespace may not map, and a new list would lose it. Pass groups: "keep" alone.`,
    );
  }
  const added = addGroups === "inherited" ? inheritedGroups(system().readGroups().shown) : addGroups;
  return resolveGroups([...groups, ...added]);
}

/** The group that the option names, or the `suffix` of a user such as "app:web". */
function namedGroup(user: unknown, suffix: Group | undefined, option: Group | undefined): number | undefined {
  const byOption = option === undefined ? undefined : resolveGid(option);
  if (suffix === undefined) return byOption;
  const gid = resolveGid(suffix);
  if (byOption === undefined || byOption === gid) return gid;
  throw invalid("group", option, `${quote(user)} names another. Name one.`);
}

/** A user before the options about supplementary groups. `ownGroups` is called only if they are needed. */
type Base = Pick<Resolved, "uid" | "gid" | "account"> & { ownGroups(): readonly number[] };

const checkGids = (gids: unknown): number[] => resolveGroups(gids, (gid) => checkId("gid", gid));

function fromIdentity(identity: Identity, group: Group | undefined): Base {
  const uid = checkId("uid", identity.uid);
  if (group === undefined)
    return {
      uid,
      gid: checkId("gid", identity.gid),
      account: undefined,
      ownGroups: () => checkGids(identity.groups),
    };
  const gid = resolveGid(group);
  return { uid, gid, account: undefined, ownGroups: () => [gid] };
}

function fromName(user: User, group: Group | undefined): Base {
  const [key, suffix] = splitUser(user);
  // A user that doesn't exist is reported before its group. Two numbers need no account.
  const named = typeof key === "string" ? requireUser(key) : undefined;
  const gid = namedGroup(user, suffix, group);
  if (typeof key === "number" && gid !== undefined)
    return { uid: key, gid, account: undefined, ownGroups: () => [gid] };
  const account = named ?? requireUser(key);
  return {
    uid: checkId("uid", account.uid),
    gid: gid ?? checkId("gid", account.gid),
    account,
    ownGroups: () => (gid === undefined ? checkGids(system().accounts.findMemberships(account)) : [gid]),
  };
}

function labelOf({ uid, account }: Base): string {
  if (!account) return `uid ${uid}`;
  return `${/^[\w.-]+$/.test(account.name) ? account.name : quote(account.name)} (uid ${uid})`;
}

export function resolve(user: User | Identity, options: GroupOptions, allowed = GROUP_OPTIONS): Resolved {
  system();
  checkKeys("option", options, allowed);
  const { group, groups, addGroups } = options;
  const hasNoOptions = group === undefined && groups === undefined && addGroups === undefined;
  const known = hasNoOptions && isIdentity(user) && checked.get(user);
  if (known) return known;

  const base = isIdentity(user) ? fromIdentity(user, group) : fromName(user, group);
  const kept = groups === "keep" ? system().readGroups() : undefined;
  const list = kept?.shown ?? (groups === undefined ? base.ownGroups() : resolveGroups(groups));
  return {
    uid: base.uid,
    gid: base.gid,
    groups: withAdded(list, options),
    account: base.account,
    label: labelOf(base),
    keepsUnknownGroup: kept?.hasUnknown ?? false,
  };
}

/** Does the lookups for a user once, so that later calls need none. The result is a snapshot: it misses later changes to the account. */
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
