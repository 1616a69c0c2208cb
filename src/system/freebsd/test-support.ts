// What the test helpers need of FreeBSD.

import { succeeds } from "../../model/errors.js";
import { holdsId } from "../../model/state.js";
import type { TestSupport } from "../test-seam.js";
import { freebsd } from "./index.js";
import { libc } from "./libc.js";

export const freeBsdTestSupport: TestSupport = {
  system: freebsd,
  isPresent: () => succeeds(libc),
  isOnHostUsersVolume: () => false,
  isUnnamedPipe: () => false,
  takeTurn: (body) => body(),
  hidesOwner: () => false,
  readArguments: () => [],
  nameParent: () => `${process.ppid}`,
  markKnown() {},
  isEffective: (state) => state.uid.effective === 0,
  shouldSwitchUser: (state) => holdsId(state.uid, 0),
  forTests: (start, asUser) => asUser ?? start,
  limitForTests: () => undefined,
};
