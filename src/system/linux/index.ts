// Linux as a System.

import { getResIds } from "../libc/getters.js";
import { libcAccounts } from "../libc/lookups.js";
import type { System } from "../system.js";
import { NGROUPS_MAX } from "./abi/constants.js";
import { libc, trySyscall } from "./abi/syscalls.js";
import { openEnvironment } from "./environ.js";
import { linuxJobs } from "./jobs.js";
import { readCapabilities, readGroups, readIds, readState } from "./read/caller.js";
import { readPrivilege } from "./read/privilege.js";
import { linuxRules } from "./rules/targets.js";
import { openSession } from "./session.js";
import { readThreads } from "./threads/inspect.js";
import { watchNewThreads } from "./threads/new-threads.js";

export const linux: System = {
  accounts: libcAccounts(libc, { home: 32, shell: 40 }, () => NGROUPS_MAX),
  rules: linuxRules,
  require() {},
  readResIds: (kind) => getResIds(libc(), kind),
  readIds,
  readGroups,
  readCapabilities,
  readState,
  readPrivilege,
  readThreads,
  open: openSession,
  watchNewThreads,
  jobs: () => linuxJobs,
  environment: openEnvironment,
  exit: (status) => trySyscall("exit_group", status),
};
