// What only the test helpers need of a system. A server loads none of it.

import type { State } from "../model/state.js";
import type { System } from "./system.js";

export type Ownership = { readonly uid: number; readonly gid: number; readonly mode: number };

/** None throws for a file: a failure gives false, undefined or no text. */
export type Files = {
  /** Follows links. */
  stat(path: string): Ownership | undefined;
  canAccess(path: string, mode: number): boolean;
  realPath(path: string): string | undefined;
  read(path: string): string;
  append(path: string, text: string): boolean;
  setMode(path: string, mode: number): void;
  makeFolder(path: string): boolean;
  makeLink(target: string, path: string): boolean;
  makeTemporaryFolder(prefix: string): string | undefined;
  /** Removes what it can. It follows no link, and enters no mount. */
  removeTree(path: string): void;
  printError(line: string): void;
  /** Starts `sh -c script`, unknown to Bun. Its input ends when this process does, or with one line when the result is called. */
  startScript(script: string): () => void;
};

export type TestSupport = {
  readonly system: System;
  readonly files: Files;
  /** Whether this is the system that the process runs on, whatever `process.platform` says. */
  isPresent(): boolean;
  /** Whether the working directory is a volume on which root's files are a host user's: an idmapped one, or a rootless container's. */
  isOnHostUsersVolume(): boolean;
  /** Lets any user open /dev/stdout and its kin, where they are pipes, for reading and for writing. */
  sharePipesBothWays(): void;
  /** Runs `body` while no other child of this process's parent runs its own, where the system allows that. */
  takeTurn(body: () => void): void;
  /** Whether `path` only seems to belong to `uid`, the calling thread's own, because its owner isn't mapped. */
  hidesOwner(path: string, uid: number): boolean;
  /** The arguments of this process or its parent, where the system shows them. */
  readArguments(ofParent: boolean): string[];
  /** Marks this process's parent, for as long as that lives. False if another of its children has done so. */
  markParent(): boolean;

  /** Tells a fresh copy of the library that every thread was once in `state`, so that its IDs aren't in doubt. */
  markKnown(state: State): void;
  /** Whether the state has privilege in effect. */
  isEffective(state: State): boolean;
  /** Whether to switch to the checkout's owner, rather than keep the IDs. */
  shouldSwitchUser(state: State): boolean;
  /** The state that tests run in: like `asUser`, or without one, `start` with as little privilege as its uid allows. */
  forTests(start: State, asUser: State | undefined): State;
  /** Where `forTests` is unsupported for uid 0: a state, reached for good, from which it works. */
  limitForTests(state: State): State | undefined;
};
