// The names of Linux's capabilities, and the bit masks that stand for them.

// In the kernel's order: a name's index is its bit.
const NAMES = [
  "CAP_CHOWN",
  "CAP_DAC_OVERRIDE",
  "CAP_DAC_READ_SEARCH",
  "CAP_FOWNER",
  "CAP_FSETID",
  "CAP_KILL",
  "CAP_SETGID",
  "CAP_SETUID",
  "CAP_SETPCAP",
  "CAP_LINUX_IMMUTABLE",
  "CAP_NET_BIND_SERVICE",
  "CAP_NET_BROADCAST",
  "CAP_NET_ADMIN",
  "CAP_NET_RAW",
  "CAP_IPC_LOCK",
  "CAP_IPC_OWNER",
  "CAP_SYS_MODULE",
  "CAP_SYS_RAWIO",
  "CAP_SYS_CHROOT",
  "CAP_SYS_PTRACE",
  "CAP_SYS_PACCT",
  "CAP_SYS_ADMIN",
  "CAP_SYS_BOOT",
  "CAP_SYS_NICE",
  "CAP_SYS_RESOURCE",
  "CAP_SYS_TIME",
  "CAP_SYS_TTY_CONFIG",
  "CAP_MKNOD",
  "CAP_LEASE",
  "CAP_AUDIT_WRITE",
  "CAP_AUDIT_CONTROL",
  "CAP_SETFCAP",
  "CAP_MAC_OVERRIDE",
  "CAP_MAC_ADMIN",
  "CAP_SYSLOG",
  "CAP_WAKE_ALARM",
  "CAP_BLOCK_SUSPEND",
  "CAP_AUDIT_READ",
  "CAP_PERFMON",
  "CAP_BPF",
  "CAP_CHECKPOINT_RESTORE",
] as const;

/** A Linux capability, as capabilities(7) names it. One that is newer than this list reads as `CAP_<bit>`. */
export type Capability = (typeof NAMES)[number];

/** A frozen snapshot of one thread's capability sets. */
export type Capabilities = {
  /** What the kernel checks. */
  readonly effective: readonly Capability[];
  /** What the thread may make effective. */
  readonly permitted: readonly Capability[];
  /** What it may hand to a program with matching file capabilities. */
  readonly inheritable: readonly Capability[];
  /** What its children get. */
  readonly ambient: readonly Capability[];
  /** The most that running a program can grant. */
  readonly bounding: readonly Capability[];
  /** Whether set-uid programs and file capabilities are ignored. */
  readonly noNewPrivs: boolean;
};

/** The same as bit masks. */
export type CapabilitySets = {
  readonly effective: bigint;
  readonly permitted: bigint;
  readonly inheritable: bigint;
  readonly ambient: bigint;
  readonly bounding: bigint;
  readonly noNewPrivs: boolean;
};

export function isCapability(name: unknown): name is Capability {
  return NAMES.includes(name as Capability);
}

export function maskOf(...names: readonly Capability[]): bigint {
  let mask = 0n;
  for (const name of names) mask |= 1n << BigInt(NAMES.indexOf(name));
  return mask;
}

export function bitsOf(mask: bigint): number[] {
  const bits: number[] = [];
  for (let bit = 0, rest = mask; rest; bit++, rest >>= 1n) if (rest & 1n) bits.push(bit);
  return bits;
}

export function namesOf(mask: bigint): readonly Capability[] {
  return Object.freeze(bitsOf(mask).map((bit) => NAMES[bit] ?? (`CAP_${bit}` as Capability)));
}

export function toCapabilities(sets: CapabilitySets): Capabilities {
  return Object.freeze({
    effective: namesOf(sets.effective),
    permitted: namesOf(sets.permitted),
    inheritable: namesOf(sets.inheritable),
    ambient: namesOf(sets.ambient),
    bounding: namesOf(sets.bounding),
    noNewPrivs: sets.noNewPrivs,
  });
}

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
