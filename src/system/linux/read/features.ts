// Finds out what the kernel offers. gVisor and older kernels may lack some of Linux's features.
// A seccomp filter can pass for a missing feature. So an answer here may refuse a call, but never stands for a read-back.
import { type CredentialError, unsupported } from "../../../model/errors.js";
import { UNKNOWN_ID } from "../../../model/state.js";
import { EINVAL, errno } from "../../libc/library.js";
import { ENOSYS, PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, PR_GET_SECUREBITS } from "../abi/constants.js";
import { libc, trySyscall } from "../abi/syscalls.js";

export type KernelFeature = "filesystem IDs" | "ambient capabilities" | "securebits";

const CURES: Record<KernelFeature, string> = {
  "filesystem IDs": "Use withUser, or dropUidTemp and restoreUid.",
  "ambient capabilities": "Leave out inheritCapabilities.",
  securebits:
    "Without them uid 0 gets its capabilities back. Switch to another user, or in tests use the preload.",
};

const PROBES: Record<KernelFeature, () => boolean> = {
  "filesystem IDs": () => libc().setfsuid(UNKNOWN_ID) !== UNKNOWN_ID || errno() !== ENOSYS,
  "ambient capabilities": () =>
    trySyscall("prctl", PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET) !== -1 || errno() !== EINVAL,
  securebits: () => trySyscall("prctl", PR_GET_SECUREBITS) !== -1 || errno() !== EINVAL,
};

const found: { [feature in KernelFeature]?: boolean } = {};

export function hasFeature(feature: KernelFeature): boolean {
  found[feature] ??= PROBES[feature]();
  return found[feature];
}

/** For a feature that only an attempt to use it shows to be missing, too. */
export function missingFeature(feature: KernelFeature): CredentialError {
  found[feature] = false;
  return unsupported(`this kernel has no ${feature}, or a sandbox withholds them. ${CURES[feature]}`);
}
