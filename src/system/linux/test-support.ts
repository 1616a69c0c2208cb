// What the test helpers need of Linux.

import { maskOf } from "../../model/capabilities.js";
import { orUndefined, succeeds } from "../../model/errors.js";
import { allIds, holdsId } from "../../model/state.js";
import { libcFiles } from "../libc/files.js";
import { toUtf8 } from "../libc/latin1.js";
import { cString } from "../libc/library.js";
import type { TestSupport } from "../test-seam.js";
import {
  AT_FDCWD,
  KEEP_CAPS_LOCKED,
  O_CLOEXEC,
  O_NOATIME,
  RLIM_INFINITY,
  TEST_SECUREBITS,
} from "./abi/constants.js";
import { D_NAME } from "./abi/dirent.js";
import { statAt } from "./abi/stat.js";
import { libc, syscall, trySyscall } from "./abi/syscalls.js";
import { Mount } from "./chown/mount.js";
import { withResolved } from "./chown/resolve.js";
import { linux } from "./index.js";
import { sharePipesBothWays } from "./pipes.js";
import type { LinuxState } from "./read/caller.js";
import { hasFeature } from "./read/features.js";
import { readMountTable } from "./read/mounts.js";
import { isAmbiguous, markKnown } from "./read/namespace.js";
import { readProcFile } from "./read/proc.js";
import { isPowerless, OVERRIDES, withoutCapabilities } from "./rules/targets.js";
import { loadHandler } from "./threads/signal/handler.js";

const LOCK_EX = 2;
const ENOTEMPTY = 39;
const RLIMIT_LOCKS = 10;
/** As good as no limit, should a system ever apply it. */
const MARK_BASE = 2n ** 40n;

const ownerOf = (path: string): number | undefined => statAt(AT_FDCWD, path)?.uid;
const mountOf = (path: string): number => withResolved(path, (top) => new Mount(top).id);

function isRootless(): boolean {
  // A rootless container maps uid 0 alone, to the host's user. As the first of a range, it is no person.
  if (!/^\s*0\s+\d+\s+1$/m.test(readOfProcess("uid_map", false))) return false;
  // The host's root owns /proc. If that reads as uid 0, the container is rootful, however deeply namespaces are nested.
  return Boolean(ownerOf("/proc"));
}

function isOnHostUsersVolume(): boolean {
  // Under `podman unshare` even / is the host's, and so isn't uid 0's as an image is.
  if (isRootless()) return Boolean(ownerOf("/")) || mountOf(".") !== mountOf("/");
  // LXC and systemd-nspawn idmap the container's own files, which are no volume.
  const idmapped = readMountTable().filter(({ options }) => options.includes("idmapped"));
  return idmapped.some(({ id }) => id === mountOf(".") && id !== mountOf("/"));
}

// The parent's folder in /proc is a lock that only this run uses, and that leaves nothing behind.
function takeTurn(body: () => void): void {
  const fd = libc().openat(AT_FDCWD, cString(`/proc/${syscall("getppid")}`), O_CLOEXEC);
  if (fd !== -1) trySyscall("flock", fd, LOCK_EX);
  try {
    body();
  } finally {
    if (fd !== -1) libc().close(fd);
  }
}

/** Empty if it is hidden. */
function readOfProcess(name: string, ofParent: boolean): string {
  return toUtf8(
    orUndefined(() => readProcFile(`/proc/${ofParent ? syscall("getppid") : "self"}/${name}`)) ?? "",
  );
}

function hidesOwner(path: string, uid: number): boolean {
  if (!isAmbiguous("uid", uid)) return false;
  // Only a file's owner may pass this flag.
  const fd = libc().openat(AT_FDCWD, cString(path), O_NOATIME | O_CLOEXEC);
  if (fd !== -1) libc().close(fd);
  return fd === -1;
}

// Linux keeps this limit for each process, and has not used it since 2.4. So it holds a mark that ends with the parent.
// The pid is part of the mark, because children inherit it.
function markParent(): boolean {
  const parent = syscall("getppid");
  const [mark, old] = [MARK_BASE + BigInt(parent), new BigUint64Array(2)];
  trySyscall("prlimit64", parent, RLIMIT_LOCKS, BigUint64Array.of(mark, RLIM_INFINITY), old);
  return old[0] !== mark;
}

/** Without `end`, the IDs stay. */
function forTests(start: LinuxState, end = withoutCapabilities(start)): LinuxState {
  if (end.uid.effective === 0) {
    return end.securebits === start.securebits
      ? end
      : { ...end, securebits: end.securebits | TEST_SECUREBITS };
  }
  // With no saved uid 0, setuid(0) fails as it should. The permitted set then leads back, if it can be kept.
  const canKeep =
    !(start.securebits & KEEP_CAPS_LOCKED) && start.permitted & maskOf("CAP_SETUID") && succeeds(loadHandler);
  return canKeep ? { ...end, uid: allIds(end.uid.effective), gid: allIds(end.gid.effective) } : end;
}

// Without securebits, uid 0 gets its capabilities back in `access` and in children, unless they are gone for good.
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
  files: libcFiles({
    file: "libc.so.6",
    stat: (path) => statAt(AT_FDCWD, path),
    nameAt: D_NAME,
    notEmpty: ENOTEMPTY,
  }),
  isPresent: () => succeeds(libc),
  isOnHostUsersVolume,
  sharePipesBothWays,
  takeTurn,
  hidesOwner,
  readArguments: (ofParent) => readOfProcess("cmdline", ofParent).split("\0"),
  markParent,
  markKnown,
  isEffective: (state) => state.effective !== 0n,
  // Root that has capabilities but can't switch counts too, so that the attempt fails and names what it lacks.
  shouldSwitchUser: (state: LinuxState) =>
    (state.permitted & maskOf("CAP_SETUID")) !== 0n || (holdsId(state.uid, 0) && !isPowerless(state)),
  forTests,
  limitForTests,
};
