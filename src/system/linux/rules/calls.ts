// Each call that changes credentials, with the kernel's rules for it: when it refuses, and what it does.

import { type Capability, FS_CAPABILITIES, namesOf } from "../../../model/capabilities.js";
import { holdsId, type IdKind, type Ids, type State, UNKNOWN_ID } from "../../../model/state.js";
import type { Jail } from "../../libc/jail.js";
import type { Call } from "../../system.js";
import { capsetArguments } from "../abi/capabilities.js";
import {
  KEEP_CAPS,
  NO_AMBIENT_RAISE,
  NO_SETUID_FIXUP,
  PR_CAP_AMBIENT,
  PR_CAP_AMBIENT_CLEAR_ALL,
  PR_CAP_AMBIENT_RAISE,
  PR_CAPBSET_DROP,
  PR_SET_KEEPCAPS,
  PR_SET_NO_NEW_PRIVS,
  PR_SET_SECUREBITS,
  SECUREBIT_LOCKS,
  type Syscall,
} from "../abi/constants.js";
import { type Argument, libc } from "../abi/syscalls.js";
import type { LinuxState } from "../read/caller.js";
import type { KernelFeature } from "../read/features.js";

/** A system call's name and arguments. */
export type RawCall = readonly [Syscall, Argument, Argument?, Argument?];

export type LinuxCall = Omit<Call, "effect"> & {
  /** The system call, where it can be made on one thread. */
  readonly raw?: RawCall;
  /** The IDs that the user namespace has to map. */
  readonly ids?: readonly [IdKind, readonly number[]];
  /** The capability that it takes from this state, if any. */
  readonly needs?: (state: State) => Capability | undefined;
  /** Any other reason why the kernel would answer EPERM. */
  readonly forbidden?: (state: LinuxState) => string | undefined;
  readonly effect: (state: LinuxState) => LinuxState;
  /** What the kernel has to offer for it. */
  readonly feature?: KernelFeature | undefined;
  /** What it sets that /proc may not show. */
  readonly sets?: "securebits" | "no_new_privs";
};

const TO_CHANGE = { uid: "CAP_SETUID", gid: "CAP_SETGID" } as const;

function afterUids(state: LinuxState, uid: Ids): LinuxState {
  let { effective, permitted, ambient } = state;
  if (!(state.securebits & NO_SETUID_FIXUP)) {
    if (holdsId(state.uid, 0) && !holdsId(uid, 0)) {
      ambient = 0n;
      if (!(state.securebits & KEEP_CAPS)) effective = permitted = 0n;
    }
    if (state.uid.effective === 0 && uid.effective !== 0) effective = 0n;
    if (state.uid.effective !== 0 && uid.effective === 0) effective = permitted;
  }
  return { ...state, uid, effective, permitted, ambient };
}

/** setresuid or setresgid. The filesystem ID follows the effective one. */
export function setIds(kind: IdKind, { real, effective, saved }: Omit<Ids, "fs">): LinuxCall {
  const ids = { real, effective, saved, fs: effective };
  const asked = [real, effective, saved];
  const name = kind === "uid" ? "setresuid" : "setresgid";
  return {
    name,
    raw: [name, real, effective, saved],
    forProcess: () => libc()[name](real, effective, saved),
    ids: [kind, asked],
    needs: (state) =>
      asked.every((id) => id === UNKNOWN_ID || holdsId(state[kind], id)) ? undefined : TO_CHANGE[kind],
    effect: (state) => (kind === "uid" ? afterUids(state, ids) : { ...state, gid: ids }),
  };
}

export function setFsId(kind: IdKind, fs: number): LinuxCall {
  const name = kind === "uid" ? "setfsuid" : "setfsgid";
  return {
    name,
    raw: [name, fs],
    feature: "filesystem IDs",
    ids: [kind, [fs]],
    needs: (state) => (holdsId(state[kind], fs) || state[kind].fs === fs ? undefined : TO_CHANGE[kind]),
    effect: (state) => {
      if (kind === "gid") return { ...state, gid: { ...state.gid, fs } };
      let { effective } = state;
      if (!(state.securebits & NO_SETUID_FIXUP) && (state.uid.fs === 0) !== (fs === 0)) {
        effective = fs ? effective & ~FS_CAPABILITIES : effective | (state.permitted & FS_CAPABILITIES);
      }
      return { ...state, uid: { ...state.uid, fs }, effective };
    },
  };
}

export function setGroups(groups: readonly number[]): LinuxCall {
  const list = new Uint32Array(groups);
  return {
    name: "setgroups",
    raw: ["setgroups", list.length, list],
    forProcess: () => libc().setgroups(list.length, list),
    ids: ["gid", groups],
    needs: () => "CAP_SETGID",
    effect: (state) => ({ ...state, groups }),
  };
}

export function chroot(jail: Jail): LinuxCall {
  return {
    name: "chroot",
    forProcess: () => jail.enter(),
    needs: () => "CAP_SYS_CHROOT",
    effect: (state) => state,
  };
}

export function capset({ effective, permitted, inheritable }: State): LinuxCall {
  return {
    name: "capset",
    raw: ["capset", ...capsetArguments({ effective, permitted, inheritable })],
    forbidden: (state) => {
      const missing = (permitted & ~state.permitted) | (inheritable & ~state.inheritable & ~state.bounding);
      return missing
        ? `The process doesn't hold ${namesOf(missing).join(", ")}, or its bounding set doesn't. ` +
            "Grant that at start (in Docker, with --cap-add). What was dropped for good can't be had back."
        : undefined;
    },
    effect: (state) => {
      const ambient = state.ambient & permitted & inheritable;
      return { ...state, effective, permitted, inheritable, ambient };
    },
  };
}

function prctl(args: readonly [number, number, number?], rules: Omit<LinuxCall, "name">): LinuxCall {
  return { name: "prctl", raw: ["prctl", ...args], ...rules };
}

/** Sets the securebits from `old` to `securebits`. KEEP_CAPS alone has a call that needs no privilege. */
export function setSecurebits(old: number, securebits: number): LinuxCall {
  const changed = old ^ securebits;
  const keepCaps = [PR_SET_KEEPCAPS, securebits & KEEP_CAPS ? 1 : 0] as const;
  return prctl(changed === KEEP_CAPS ? keepCaps : [PR_SET_SECUREBITS, securebits], {
    needs: () => (changed === KEEP_CAPS ? undefined : "CAP_SETPCAP"),
    forbidden: () =>
      changed & ((old & SECUREBIT_LOCKS) >> 1)
        ? "A securebit that has to change is locked. Start the process without that lock (systemd: SecureBits=)."
        : undefined,
    effect: (state) => ({ ...state, securebits }),
    feature: changed === KEEP_CAPS ? undefined : "securebits",
    sets: "securebits",
  });
}

export function dropFromBoundingSet(bit: number): LinuxCall {
  return prctl([PR_CAPBSET_DROP, bit], {
    needs: () => "CAP_SETPCAP",
    effect: (state) => ({ ...state, bounding: state.bounding & ~(1n << BigInt(bit)) }),
  });
}

export function clearAmbient(): LinuxCall {
  return prctl([PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL], {
    effect: (state) => ({ ...state, ambient: 0n }),
  });
}

export function raiseAmbient(bit: number): LinuxCall {
  return prctl([PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, bit], {
    feature: "ambient capabilities",
    forbidden: ({ securebits }) =>
      securebits & NO_AMBIENT_RAISE
        ? "The no_cap_ambient_raise securebit forbids ambient capabilities. Start the process without it."
        : undefined,
    effect: (state) => ({ ...state, ambient: state.ambient | (1n << BigInt(bit)) }),
  });
}

export function setNoNewPrivs(): LinuxCall {
  return prctl([PR_SET_NO_NEW_PRIVS, 1], {
    sets: "no_new_privs",
    effect: (state) => ({ ...state, noNewPrivs: true }),
  });
}
