// FreeBSD 14 and 15 as a System.

import { succeeds } from "../../model/errors.js";
import { getResIds } from "../libc/getters.js";
import { checked, cString, readString } from "../libc/library.js";
import { libcAccounts } from "../libc/lookups.js";
import type { System } from "../system.js";
import { libc, maxGroups, readIds } from "./libc.js";
import { freeBsdRules, lacks } from "./rules.js";
import { openSession, readState } from "./session.js";

export const freebsd: System = {
  accounts: libcAccounts(libc, { home: 48, shell: 56 }, maxGroups),
  rules: freeBsdRules,
  require: lacks,
  readResIds: (kind) => getResIds(libc(), kind),
  readIds,
  readGroups: () => ({ shown: readIds().groups, hasUnknown: false }),
  readCapabilities: () => lacks("capabilities"),
  readState,
  readPrivilege() {
    // Without the JIT nothing here can have changed the saved uid, which starts as the effective one.
    const { real, effective, saved } = succeeds(libc)
      ? getResIds(libc(), "uid")
      : { real: process.getuid?.(), effective: process.geteuid?.(), saved: undefined };
    if (effective === 0) return "effective";
    return real === 0 || saved === 0 ? "held" : "none";
  },
  readThreads: () => lacks("threads"),
  open: openSession,
  watchNewThreads: () => lacks("filesystem IDs"),
  jobs: () => lacks("filesystem IDs"),
  environment: () => ({
    get: (name) => readString(libc().getenv(cString(name))),
    set: (name, value) => checked("setenv", libc().setenv(cString(name), cString(value), 1)),
  }),
  exit: (status) => libc()._exit(status),
};
