// Direct access to the kernel, to set up states and faults behind the library's back.
import { cc, dlopen, ptr } from "bun:ffi";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

export const libc = dlopen("libc.so.6", {
  syscall: { args: ["i64", "i64", "i64", "i64", "i64", "i64", "i64"], returns: "i32" },
  getresuid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getresgid: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
  getgroups: { args: ["i32", "ptr"], returns: "i32" },
  setfsuid: { args: ["i32"], returns: "i32" },
  setfsgid: { args: ["i32"], returns: "i32" },
  setuid: { args: ["u32"], returns: "i32" },
  setgroups: { args: ["usize", "ptr"], returns: "i32" },
  setresuid: { args: ["u32", "u32", "u32"], returns: "i32" },
  pthread_create: { args: ["ptr", "ptr", "ptr", "ptr"], returns: "i32" },
  getenv: { args: ["ptr"], returns: "ptr" },
  pthread_detach: { args: ["ptr"], returns: "i32" },
  pthread_sigmask: { args: ["i32", "ptr", "ptr"], returns: "i32" },
}).symbols;

const NUMBERS = {
  capget: [125, 90],
  capset: [126, 91],
  chdir: [80, 49],
  chroot: [161, 51],
  clock_gettime: [228, 113],
  clone: [56, 220],
  close: [3, 57],
  exit: [60, 93],
  fchownat: [260, 54],
  futex: [202, 98],
  getdents64: [217, 61],
  getrandom: [318, 278],
  gettid: [186, 178],
  inotify_add_watch: [254, 27],
  inotify_init1: [294, 26],
  io_uring_setup: [425, 425],
  memfd_create: [319, 279],
  mount: [165, 40],
  renameat2: [316, 276],
  mount_setattr: [442, 442],
  move_mount: [429, 429],
  open_tree: [428, 428],
  nanosleep: [35, 101],
  newfstatat: [262, 79],
  prctl: [157, 167],
  rt_sigaction: [13, 134],
  rt_sigprocmask: [14, 135],
  rt_tgsigqueueinfo: [297, 240],
  seccomp: [317, 277],
  setfsgid: [123, 152],
  setfsuid: [122, 151],
  setgroups: [116, 159],
  setresgid: [119, 149],
  setresuid: [117, 147],
  setreuid: [113, 145],
  setuid: [105, 146],
  statx: [332, 291],
  tgkill: [234, 131],
  unshare: [272, 97],
};
const number = (name) => NUMBERS[name][process.arch === "arm64" ? 1 : 0];

/** A system call on the calling thread alone. */
export function syscall(name, ...args) {
  const words = [0, 1, 2, 3, 4, 5].map((at) =>
    typeof args[at] === "object" ? ptr(args[at].buffer) : (args[at] ?? 0),
  );
  return libc.syscall(number(name), ...words);
}

export const cString = (text) => new TextEncoder().encode(`${text}\0`);

export const AT_FDCWD = -100;
const MS_REMOUNT = 32;

/** Drops the cache of a private /proc. Remounting empties the cache of that mount alone. */
export function dropProcCache() {
  if (withPermitted(() => syscall("mount", 0, cString("/proc"), 0, MS_REMOUNT, 0)) !== 0)
    throw new Error("The remount was refused");
}

/** What /proc doesn't show. */
export function flags() {
  const signal = new Int32Array(1);
  syscall("prctl", 2, signal);
  return { securebits: syscall("prctl", 27), dumpable: syscall("prctl", 3), deathSignal: signal[0] };
}

const capabilityHeader = () => Uint32Array.of(0x20080522, 0);

/** The calling thread's effective, permitted and inheritable sets: their low words, and then their high ones. */
function capget() {
  const sets = new Uint32Array(6);
  syscall("capget", capabilityHeader(), sets);
  return sets;
}

const capset = (sets) => syscall("capset", capabilityHeader(), sets);

/** Takes one bit out of the calling thread's effective set. */
export function lowerEffective(bit) {
  const sets = capget();
  sets[0] &= ~(1 << bit);
  return capset(sets);
}

/** Runs `body` with every permitted capability in effect on the calling thread, since a scope leaves it none. */
function withPermitted(body) {
  const sets = capget();
  capset(sets.with(0, sets[1]).with(3, sets[4]));
  try {
    return body();
  } finally {
    capset(sets);
  }
}

/**
 * From now on the kernel answers `name` with `errno`, without running it. An errno of 0 reports success.
 * `args` narrows that to calls whose first arguments match, where null matches any. An errno of "kill" does that.
 */
export function sabotage(name, errno, { args = [], everyThread = true } = {}) {
  const tests = [
    [0, number(name)],
    ...args.flatMap((value, at) => (value === null ? [] : [[16 + 8 * at, value]])),
  ];
  const program = Uint32Array.from([
    ...tests.flatMap(([offset, value], at) => [
      0x20,
      offset,
      0x15 | ((2 * (tests.length - at) - 1) << 24),
      value,
    ]),
    ...[0x06, errno === "kill" ? 0x80000000 : 0x50000 | errno, 0x06, 0x7fff0000],
  ]);
  const description = BigUint64Array.of(BigInt(program.length / 2), BigInt(ptr(program.buffer)));
  if (syscall("seccomp", 1, everyThread ? 1 : 0, description) !== 0) throw new Error("seccomp was refused");
}

/** The credential calls in systemd's `SystemCallFilter=~@privileged`, and setfsgid, now kill the process. */
export function forbidPrivilegedCalls() {
  syscall("prctl", 38, 1);
  for (const name of [
    "capset",
    "chroot",
    "setfsuid",
    "setfsgid",
    "setgroups",
    "setresuid",
    "setreuid",
    "setuid",
  ]) {
    sabotage(name, "kill");
  }
}

/** Starts an io_uring polling thread, which libc doesn't know. */
export async function startForeignThread() {
  const parameters = new Uint32Array(30);
  parameters[2] = 2;
  parameters[4] = 1;
  if (syscall("io_uring_setup", 1, parameters) < 0) throw new Error("io_uring_setup was refused");
  await Bun.sleep(30);
}

/** Compiles threads.c, whose functions start native threads. */
export function native() {
  const source = join(import.meta.dir, "threads.c");
  const names = [...readFileSync(source, "utf8").matchAll(/(?<=^int )\w+/gm)];
  const { symbols } = cc({
    source,
    flags: ["-nostdlib", "-nostdinc"],
    define: Object.fromEntries(Object.keys(NUMBERS).map((name) => [`SYS_${name}`, `${number(name)}`])),
    symbols: {
      bind: { args: Array(6).fill("ptr"), returns: "void" },
      ...Object.fromEntries(names.map(([name]) => [name, { args: [], returns: "i32" }])),
    },
  });
  const { __errno_location } = dlopen("libc.so.6", { __errno_location: { returns: "ptr" } }).symbols;
  symbols.bind(
    libc.syscall.ptr,
    libc.pthread_create.ptr,
    libc.pthread_detach.ptr,
    libc.pthread_sigmask.ptr,
    __errno_location.ptr,
    libc.getenv.ptr,
  );
  return symbols;
}

/** In a PID namespace: ends the guest thread, and makes its number the next to be given out. */
export function freeNumber(native, tid) {
  native.leave();
  while (existsSync(`/proc/self/task/${tid}`)) Bun.sleepSync(1);
  Bun.sleepSync(1);
  withPermitted(() => writeFileSync("/proc/sys/kernel/ns_last_pid", `${tid - 1}`));
}
