// Each call that changes credentials, with the kernel's rules for it: when it refuses, and what it does.
import { type Capability, maskOf, namesOf } from "../model/capabilities.js";
import { holdsId, type IdKind, type Ids, type State, type ThreadState, UNKNOWN_ID } from "../model/state.js";
import * as c from "./constants.js";
import type { RawCall } from "./every-thread.js";
import { libc } from "./libc.js";

export type Call = {
  readonly name: string;
  /** The system call, where it can be made on one thread. */
  readonly raw?: RawCall;
  /** Makes the call for the whole process, where libc or the kernel sees to that. Returns -1 on failure. */
  readonly spread?: () => number;
  /** The IDs that the user namespace has to map. */
  readonly ids?: readonly [IdKind, readonly number[]];
  /** The capability that it takes from this state, if any. */
  readonly needs?: (state: ThreadState) => Capability | undefined;
  /** Any other reason why the kernel would answer EPERM. */
  readonly forbidden?: (state: State) => string | undefined;
  readonly effect: (state: State) => State;
  readonly setsSecurebits?: boolean;
};

/** The capabilities that follow the filesystem uid. */
export const FS_CAPABILITIES = maskOf(
  "CAP_CHOWN",
  "CAP_DAC_OVERRIDE",
  "CAP_DAC_READ_SEARCH",
  "CAP_FOWNER",
  "CAP_FSETID",
  "CAP_LINUX_IMMUTABLE",
  "CAP_MKNOD",
  "CAP_MAC_OVERRIDE",
);

const TO_CHANGE = { uid: "CAP_SETUID", gid: "CAP_SETGID" } as const;

function afterUids(state: State, uid: Ids): State {
  let { effective, permitted, ambient } = state;
  if (!(state.securebits & c.NO_SETUID_FIXUP)) {
    if (holdsId(state.uid, 0) && !holdsId(uid, 0)) {
      ambient = 0n;
      if (!(state.securebits & c.KEEP_CAPS)) effective = permitted = 0n;
    }
    if (state.uid.effective === 0 && uid.effective !== 0) effective = 0n;
    if (state.uid.effective !== 0 && uid.effective === 0) effective = permitted;
  }
  return { ...state, uid, effective, permitted, ambient };
}

/** setresuid or setresgid. The filesystem ID follows the effective one. */
export function setIds(kind: IdKind, { real, effective, saved }: Omit<Ids, "fs">): Call {
  const ids = { real, effective, saved, fs: effective };
  const asked = [real, effective, saved];
  const name = kind === "uid" ? "setresuid" : "setresgid";
  return {
    name,
    raw: [name, real, effective, saved],
    spread: () => libc()[name](real, effective, saved),
    ids: [kind, asked],
    needs: (state) =>
      asked.every((id) => id === UNKNOWN_ID || holdsId(state[kind], id)) ? undefined : TO_CHANGE[kind],
    effect: (state) => (kind === "uid" ? afterUids(state, ids) : { ...state, gid: ids }),
  };
}

export function setFsId(kind: IdKind, fs: number): Call {
  const name = kind === "uid" ? "setfsuid" : "setfsgid";
  return {
    name,
    raw: [name, fs],
    ids: [kind, [fs]],
    needs: (state) => (holdsId(state[kind], fs) || state[kind].fs === fs ? undefined : TO_CHANGE[kind]),
    effect: (state) => {
      if (kind === "gid") return { ...state, gid: { ...state.gid, fs } };
      let { effective } = state;
      if (!(state.securebits & c.NO_SETUID_FIXUP) && (state.uid.fs === 0) !== (fs === 0)) {
        effective = fs ? effective & ~FS_CAPABILITIES : effective | (state.permitted & FS_CAPABILITIES);
      }
      return { ...state, uid: { ...state.uid, fs }, effective };
    },
  };
}

export function setGroups(groups: readonly number[]): Call {
  const list = new Uint32Array(groups);
  return {
    name: "setgroups",
    raw: ["setgroups", list.length, list],
    spread: () => libc().setgroups(list.length, list),
    ids: ["gid", groups],
    needs: () => "CAP_SETGID",
    effect: (state) => ({ ...state, groups }),
  };
}

export function capset({ effective, permitted, inheritable }: ThreadState): Call {
  const sets = [effective, permitted, inheritable];
  const words = Uint32Array.from(
    [...sets.map((set) => set & 0xffffffffn), ...sets.map((set) => set >> 32n)],
    Number,
  );
  return {
    name: "capset",
    raw: ["capset", Uint32Array.of(c.CAPABILITY_VERSION, 0), words],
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

function prctl(args: readonly [number, number, number?], rules: Omit<Call, "name">): Call {
  return { name: "prctl", raw: ["prctl", ...args], ...rules };
}

/** Sets the securebits from `old` to `securebits`. KEEP_CAPS alone has a call that needs no privilege. */
export function setSecurebits(old: number, securebits: number): Call {
  const changed = old ^ securebits;
  const keepCaps = [c.PR_SET_KEEPCAPS, securebits & c.KEEP_CAPS ? 1 : 0] as const;
  return prctl(changed === c.KEEP_CAPS ? keepCaps : [c.PR_SET_SECUREBITS, securebits], {
    needs: () => (changed === c.KEEP_CAPS ? undefined : "CAP_SETPCAP"),
    forbidden: () =>
      changed & ((old & c.SECUREBIT_LOCKS) >> 1)
        ? "A securebit that has to change is locked. Start the process without that lock (systemd: SecureBits=)."
        : undefined,
    effect: (state) => ({ ...state, securebits }),
    setsSecurebits: true,
  });
}

export function dropFromBoundingSet(bit: number): Call {
  return prctl([c.PR_CAPBSET_DROP, bit], {
    needs: () => "CAP_SETPCAP",
    effect: (state) => ({ ...state, bounding: state.bounding & ~(1n << BigInt(bit)) }),
  });
}

export function clearAmbient(): Call {
  return prctl([c.PR_CAP_AMBIENT, c.PR_CAP_AMBIENT_CLEAR_ALL], {
    effect: (state) => ({ ...state, ambient: 0n }),
  });
}

export function raiseAmbient(bit: number): Call {
  return prctl([c.PR_CAP_AMBIENT, c.PR_CAP_AMBIENT_RAISE, bit], {
    forbidden: ({ securebits }) =>
      securebits & c.NO_AMBIENT_RAISE
        ? "The no_cap_ambient_raise securebit forbids ambient capabilities. Start the process without it."
        : undefined,
    effect: (state) => ({ ...state, ambient: state.ambient | (1n << BigInt(bit)) }),
  });
}

export function setNoNewPrivs(): Call {
  return prctl([c.PR_SET_NO_NEW_PRIVS, 1], { effect: (state) => ({ ...state, noNewPrivs: true }) });
}
