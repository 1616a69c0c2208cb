// Entries of the account databases, and a user with all lookups done.
import { type IdSets, sameList } from "./state.js";

/** A frozen entry of the user database. */
export type UserAccount = {
  readonly name: string;
  readonly uid: number;
  /** The primary group. */
  readonly gid: number;
  readonly home: string;
  readonly shell: string;
};

/** A frozen entry of the group database. */
export type GroupAccount = {
  readonly name: string;
  readonly gid: number;
  /** The users that the entry lists, which leaves out those who only have it as their primary group. */
  readonly members: readonly string[];
};

/** A user with all lookups done. Every function that takes a `User` takes this too. */
export type Identity = { readonly uid: number; readonly gid: number; readonly groups: readonly number[] };

/** `account` is there if resolving had to look it up. `label` names the user in messages. */
export type Resolved = Identity & {
  readonly account: UserAccount | undefined;
  readonly label: string;
  /** The groups are the process's own, and one of them is an unknown ID that is meant to stay. */
  readonly keepsUnknownGroup: boolean;
};

/** Whether the groups are the user's, with or without the primary one. That will do where they can't be set. */
export function hasGroupsOf(ids: IdSets, { gid, groups }: Identity): boolean {
  const others = (list: readonly number[]): number[] => list.filter((group) => group !== gid);
  return sameList(others(ids.groups), others(groups));
}
