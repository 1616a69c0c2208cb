// What the test helpers need of FreeBSD.

import { succeeds } from "../../model/errors.js";
import { holdsId } from "../../model/state.js";
import { libcFiles } from "../libc/files.js";
import type { TestSupport } from "../test-seam.js";
import { freebsd } from "./index.js";
import { libc, stat } from "./libc.js";

const ENOTEMPTY = 66;

export const freeBsdTestSupport: TestSupport = {
  system: freebsd,
  files: libcFiles({ file: "libc.so.7", stat, nameAt: 24, notEmpty: ENOTEMPTY }),
  isPresent: () => succeeds(libc),
  isOnHostUsersVolume: () => false,
  sharePipesBothWays() {},
  takeTurn: (body) => body(),
  hidesOwner: () => false,
  readArguments: () => [],
  markParent: () => true,
  markKnown() {},
  isEffective: (state) => state.uid.effective === 0,
  shouldSwitchUser: (state) => holdsId(state.uid, 0),
  forTests: (start, asUser) => asUser ?? start,
  limitForTests: () => undefined,
};
