// What a system provides. The layers above know a system by these types alone.

import type { GroupAccount, Identity, Resolved, UserAccount } from "../model/accounts.js";
import type { CapabilitySets } from "../model/capabilities.js";
import type { CredentialError } from "../model/errors.js";
import type { IdKind, IdSets, Ids, State } from "../model/state.js";

export type System = {
  readonly accounts: Accounts;
  readonly rules: Rules;
  /** Throws ERR_UNSUPPORTED, naming what to use instead, unless the system has `feature`. */
  require(feature: Feature): void;

  /** These six read the calling thread. */
  readResIds(kind: IdKind): Omit<Ids, "fs">;
  readIds(): IdSets;
  /** `hasUnknown` is whether one of them may stand for a group that can't be named. */
  readGroups(): { readonly shown: readonly number[]; readonly hasUnknown: boolean };
  readCapabilities(): CapabilitySets;
  readState(): State;
  readPrivilege(): Privilege;

  readThreads(): readonly ThreadState[];

  /** Begins a transition, and changes nothing yet. */
  open(options: SessionOptions): Session;
  /** Call it before a `callerOnly` change. What it returns makes threads that started since match the caller. */
  watchNewThreads(): (withRealUid: boolean) => void;

  jobs(): Jobs;

  /** The first call may open a library, so make it before a drop. */
  environment(): Environment;
  /** Ends every thread, from a Worker too. */
  exit(status: number): void;
};

/** What starting a user's job takes. */
export type Jobs = {
  /** Words that run the command after them with the uid and gid of `identity`, the caller's groups, and no capability. */
  launcher(state: State, identity: Identity): string[];
  /** Throws unless the calling thread may enter the folder. */
  checkFolder(path: string): void;
  isOpen(fd: number): boolean;
};

/** libc's copy of the environment, which new Workers read. */
export type Environment = { get(name: string): string | undefined; set(name: string, value: string): void };

export type ThreadState = { readonly tid: number; readonly name: string; readonly state: State };

export type Owner = Pick<Resolved, "uid" | "gid" | "label">;

export type ChownRequest = {
  readonly path: string;
  readonly owner: Owner;
  /** Changes only what these uids own. */
  readonly from?: readonly number[] | undefined;
  /** Each is a path below `path`, as a list of names. */
  readonly exclude: readonly (readonly string[])[];
  /** Hears of each entry that can't be changed. The walk goes on. */
  onFailure(path: string, error: CredentialError): void;
};

export type ChownOutcome = { readonly changed: number; readonly skipped: readonly string[] };

export type Feature = "filesystem IDs" | "capabilities" | "chownTree";

/** `held` is privilege that isn't in effect, but can be taken up. `disarmed` is a uid 0 marked by the test helpers. */
export type Privilege = "effective" | "held" | "disarmed" | "none";

export type Accounts = {
  findUser(key: string | number): UserAccount | undefined;
  findGroup(key: string | number): GroupAccount | undefined;
  /** Every group of an account, its primary one included. */
  findMemberships(account: UserAccount): number[];
  maxGroups(): number;
};

/** The states that transitions aim at, where they depend on the kernel's rules. None changes anything. */
export type Rules = {
  /** After setresuid or setresgid. */
  withIds(start: State, kind: IdKind, ids: Partial<Ids>): State;
  /** After setfsuid or setfsgid. */
  withFsId(start: State, kind: IdKind, id: number): State;
  /** The supplementary groups that make the process `identity`. */
  groupsFor(start: State, identity: Resolved): readonly number[];
  /** No uid but `uid`, and no capability but `kept`, of which children get `inherited`. */
  permanentState(start: State, uid: number, kept?: bigint, inherited?: bigint): State;
  /** No privilege in effect, and none for children, in a way that can be undone. */
  withoutPrivileges(start: State): State;
  /** With UNKNOWN_ID as the number that the kernel shows for it. */
  asShown(state: State): State;
  /** Whether any of the uids is root's, or may be. */
  mayBeRoot(state: State): boolean;
};

export type SessionOptions = {
  /** Changes the calling thread and no other. */
  readonly callerOnly?: boolean | undefined;
  readonly allowForeignThreads?: boolean | undefined;
  /** Set for a scope's switch and its restore. */
  readonly scope?: "enter" | "leave" | undefined;
  readonly chroot?: string | undefined;
};

/** A call that changes credentials. */
export type Call = {
  readonly name: string;
  /** Makes the call for the whole process, where libc or the kernel sees to that. Returns -1 on failure. */
  readonly forProcess?: () => number;
  effect(state: State): State;
};

/** A call, and the state that it is made from. */
export type Step = { readonly call: Call; readonly before: State };

/** Why the kernel refuses a call, and the cure. If it is `uncertain`, only making the call can tell. */
export type Obstacle = { readonly errno: number; readonly advice: string; readonly uncertain?: boolean };

/** The system's half of one transition. */
export type Session = {
  /** The calling thread's state. */
  read(): State;
  /** The dumpable flag when the session began. */
  readonly dumpable: number | undefined;
  /** What to check for if the kernel does something that its rules don't explain. */
  readonly sandboxes: string;
  /** The calls from one state to another. With `regain` they may take up privilege that isn't in effect. */
  plan(from: State, to: State, options: { readonly regain: boolean; readonly isUndo?: boolean }): Step[];
  findObstacle(step: Step, end: State): Obstacle | undefined;
  /** Throws unless the threads agree and `steps` can be made on them. Changes nothing. */
  prepare(start: State, steps: readonly Step[]): void;
  run(call: Call): void;
  /** Throws unless every thread is in `state`. */
  verify(state: State): void;
  /** Throws unless every thread is inside the `chroot`, if there is one. */
  verifyJail(): void;
  /** Tries to take `id` as the calling thread's saved ID. */
  canRegain(kind: IdKind, id: number): boolean;
  /** Sets the flags that a change of IDs resets, and checks them. An undefined `dumpable` stays as it is. */
  restoreFlags(dumpable: number | undefined): void;
  /** Whether something has changed for good that `verify` wouldn't notice, such as the root directory. */
  isIrreversible(): boolean;
  /** `end` is the state that every thread was confirmed to be in, if the transition succeeded. */
  close(end: State | undefined): void;
};
