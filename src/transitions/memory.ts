import type { AsyncLocalStorage } from "node:async_hooks";
import type { State } from "../model/state.js";
import type { Hold, Switch } from "./scope-stack.js";
import type { Outcome } from "./transition.js";

/** What the kernel can't tell us. The current identity is never kept here. */
type Memory = {
  /** The open scopes, outermost first. */
  readonly switches: Switch[];
  context?: AsyncLocalStorage<Hold>;
  /** The identity of the `withFilesystemUser` body that is running. */
  filesystemUser?: string | undefined;
  /** Around the last `dropUidTemp`. */
  temporaryDrop?: { readonly start: State; readonly end: State } | undefined;
  /** What `setFsUid` lowered where the kernel wouldn't, and under which effective uid. */
  fsLowered?: { readonly euid: number; readonly mask: bigint } | undefined;
  /** The errors of `dropPrivileges`, which end the process if uncaught. */
  fatal?: WeakSet<object>;
  /** The preload's switch, with the home that it made. */
  baseline?: (Outcome & { readonly home: { remove(): void } }) | undefined;
  /** Set while the test helpers pass the process off as an ordinary user's. */
  ordinary?: boolean | undefined;
  /** Set by the test helpers, for scopes inside tests. */
  allowForeignThreads?: boolean;
};

const KEY = Symbol.for("bun-privileges");

/** Global, because the identity is: `--hot` loads this module again, and a project may hold two copies. */
export function memory(): Memory {
  const global = globalThis as { [KEY]?: Memory };
  global[KEY] ??= { switches: [] };
  return global[KEY];
}
