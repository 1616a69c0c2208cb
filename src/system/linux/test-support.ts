// What the test helpers need of Linux.

import { maskOf } from "../../model/capabilities.js";
import { allIds, holdsId } from "../../model/state.js";
import { libcFiles } from "../libc/files.js";
import { canOpen, cString } from "../libc/library.js";
import type { TestSupport } from "../system.js";
import { AT_FDCWD, KEEP_CAPS, O_CLOEXEC, O_NOATIME, STAT_UID, TEST_SECUREBITS } from "./constants.js";
import { linux } from "./index.js";
import { libc, syscall, trySyscall } from "./libc.js";
import { hasFeature } from "./proc/features.js";
import { isAmbiguous } from "./proc/namespace.js";
import type { LinuxState } from "./rules/calls.js";
import { isPowerless, OVERRIDES, withoutCapabilities } from "./rules/targets.js";
import { canLoadHandler } from "./threads/handler.js";

const files = libcFiles({
  file: "libc.so.6",
  stat: (path, into) => trySyscall("newfstatat", AT_FDCWD, path, into),
  uidAt: STAT_UID,
  walkFlags: 1 | 2 | 8,
});

function hidesOwner(path: string, uid: number): boolean {
  if (!isAmbiguous("uid", uid)) return false;
  // Only a file's owner may pass this flag.
  const fd = libc().openat(AT_FDCWD, cString(path), O_NOATIME | O_CLOEXEC);
  if (fd !== -1) libc().close(fd);
  return fd === -1;
}

// The start time tells it from an earlier process with the same pid.
function nameParent(): string {
  const parent = syscall("getppid");
  const stat = files.readText(`/proc/${parent}/stat`);
  return `${parent}-${stat.slice(stat.lastIndexOf(")")).split(" ")[20]}`;
}

function forTests(start: LinuxState, end = withoutCapabilities(start)): LinuxState {
  if (end.uid.effective === 0) {
    return end.securebits === start.securebits
      ? end
      : { ...end, securebits: end.securebits | TEST_SECUREBITS };
  }
  // With no saved uid 0, setuid(0) fails as it should. The permitted set then leads back, if it can be kept.
  const canKeep =
    !(start.securebits & (KEEP_CAPS << 1)) && start.permitted & maskOf("CAP_SETUID") && canLoadHandler();
  return canKeep ? { ...end, uid: allIds(end.uid.effective), gid: allIds(end.gid.effective) } : end;
}

function limitForTests(state: LinuxState): LinuxState | undefined {
  if (hasFeature("securebits")) return undefined;
  const permitted = state.permitted & ~OVERRIDES;
  return {
    ...state,
    permitted,
    effective: state.effective & permitted,
    inheritable: 0n,
    ambient: 0n,
    bounding: 0n,
  };
}

export const linuxTestSupport: TestSupport = {
  system: linux,
  isPresent: () => canOpen(libc),
  files,
  hidesOwner,
  readArguments: (ofParent) =>
    files.readText(`/proc/${ofParent ? syscall("getppid") : "self"}/cmdline`).split("\0"),
  nameParent,
  isEffective: (state) => state.effective !== 0n,
  // Root that can't switch, but has powers to fear, is told so by the attempt.
  shouldSwitchUser: (state: LinuxState) =>
    (state.permitted & maskOf("CAP_SETUID")) !== 0n || (holdsId(state.uid, 0) && !isPowerless(state)),
  forTests,
  limitForTests,
};
