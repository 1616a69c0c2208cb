// Linux's numbers: system calls, errors, flags, prctl options and securebits.

// Each pair is [x64, arm64].
const SYSCALLS = {
  capget: [125, 90],
  capset: [126, 91],
  chdir: [80, 49],
  chroot: [161, 51],
  clock_gettime: [228, 113],
  close_range: [436, 436],
  execve: [59, 221],
  exit_group: [231, 94],
  fchmod: [91, 52],
  fchownat: [260, 54],
  fcntl: [72, 25],
  flock: [73, 32],
  fstat: [5, 80],
  fstatfs: [138, 44],
  futex: [202, 98],
  getdents64: [217, 61],
  getpid: [39, 172],
  getppid: [110, 173],
  getrandom: [318, 278],
  gettid: [186, 178],
  getuid: [102, 174],
  lseek: [8, 62],
  memfd_create: [319, 279],
  nanosleep: [35, 101],
  newfstatat: [262, 79],
  pipe2: [293, 59],
  prctl: [157, 167],
  prlimit64: [302, 261],
  readlinkat: [267, 78],
  rt_sigaction: [13, 134],
  rt_sigprocmask: [14, 135],
  rt_tgsigqueueinfo: [297, 240],
  sched_yield: [24, 124],
  setfsgid: [123, 152],
  setfsuid: [122, 151],
  setgroups: [116, 159],
  setresgid: [119, 149],
  setresuid: [117, 147],
  statx: [332, 291],
  tgkill: [234, 131],
  write: [1, 64],
} as const;

export type Syscall = keyof typeof SYSCALLS;

// Not process.arch, which suites mock.
export const IS_ARM64 = process.config.variables.target_arch === "arm64";
const ARCH = IS_ARM64 ? 1 : 0;

export function numberOf(name: Syscall): number {
  return SYSCALLS[name][ARCH];
}

export const EBADF = 9;
export const EACCES = 13;
export const ENOTDIR = 20;
export const EROFS = 30;
export const ENAMETOOLONG = 36;
export const ENOSYS = 38;
export const ELOOP = 40;
export const EOVERFLOW = 75;
export const ESTALE = 116;

export const PATH_MAX = 4096;
export const NGROUPS_MAX = 65536;

/** -100, as the unsigned number that the bindings take. */
export const AT_FDCWD = 0xffffff9c;
export const AT_SYMLINK_NOFOLLOW = 0x100;
export const AT_NO_AUTOMOUNT = 0x800;
export const AT_EMPTY_PATH = 0x1000;
export const AT_STATX_FORCE_SYNC = 0x2000;
export const O_DIRECTORY = ARCH ? 0x4000 : 0x10000;
export const O_NOFOLLOW = ARCH ? 0x8000 : 0x20000;
export const O_NONBLOCK = 0x800;
export const O_PATH = 0x200000;
export const O_NOATIME = 0x40000;
export const O_CLOEXEC = 0x80000;
export const GRND_NONBLOCK = 1;
export const MFD_CLOEXEC = 1;
export const RLIM_INFINITY = 2n ** 64n - 1n;
export const F_GETFL = 3;
export const F_SETOWN = 8;
export const F_GETOWNER_UIDS = 17;

// libc reserves these two signals, and lets no thread of its own block the second.
export const CANCEL_SIGNAL = 32;
export const LIBC_SIGNAL = 33;

export const PR_SET_PDEATHSIG = 1;
export const PR_GET_PDEATHSIG = 2;
export const PR_GET_DUMPABLE = 3;
export const PR_SET_DUMPABLE = 4;
export const PR_GET_KEEPCAPS = 7;
export const PR_SET_KEEPCAPS = 8;
export const PR_CAPBSET_READ = 23;
export const PR_CAPBSET_DROP = 24;
export const PR_GET_SECUREBITS = 27;
export const PR_SET_SECUREBITS = 28;
export const PR_SET_NO_NEW_PRIVS = 38;
export const PR_GET_NO_NEW_PRIVS = 39;
export const PR_CAP_AMBIENT = 47;
export const PR_CAP_AMBIENT_IS_SET = 1;
export const PR_CAP_AMBIENT_RAISE = 2;
export const PR_CAP_AMBIENT_CLEAR_ALL = 4;

export const NOROOT = 1;
export const NOROOT_LOCKED = 2;
export const NO_SETUID_FIXUP = 4;
export const KEEP_CAPS = 16;
export const KEEP_CAPS_LOCKED = 32;
export const NO_AMBIENT_RAISE = 64;
/** The bit above each securebit locks it. */
export const SECUREBIT_LOCKS = 0xaaaa;

/** Set on a uid 0 that the test helpers have disarmed. The third bit is a mark that children inherit. */
export const TEST_SECUREBITS = NOROOT | NO_SETUID_FIXUP | NO_AMBIENT_RAISE;
