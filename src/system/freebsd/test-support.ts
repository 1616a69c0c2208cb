// What the test helpers need of FreeBSD.

import { holdsId } from "../../model/state.js";
import { libcFiles } from "../libc/files.js";
import { canOpen } from "../libc/library.js";
import type { TestSupport } from "../system.js";
import { freebsd } from "./index.js";
import { libc } from "./libc.js";

export const freeBsdTestSupport: TestSupport = {
  system: freebsd,
  isPresent: () => canOpen(libc),
  files: libcFiles({
    file: "libc.so.7",
    stat: (path, into) => libc().stat(path, into),
    uidAt: 7,
    walkFlags: 1 | 2 | 4,
  }),
  hidesOwner: () => false,
  readArguments: () => [],
  nameParent: () => `${process.ppid}`,
  isEffective: (state) => state.uid.effective === 0,
  shouldSwitchUser: (state) => holdsId(state.uid, 0),
  forTests: (start, asUser) => asUser ?? start,
  limitForTests: () => undefined,
};
