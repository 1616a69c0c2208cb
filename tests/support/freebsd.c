// A stand-in for FreeBSD's libc.so.7: its names, struct layouts and group rules, over Linux's libc and kernel.
// Build it with -DVERSION=14 or 15. `fault` makes one call fail, or report success without being made.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// No header that declares the calls below is included, so they keep FreeBSD's signatures.
#define LINUX(type, name) ((type (*)())dlsym(RTLD_DEFAULT, name))
#define GROUPS_MAX 1023
#define LEADS (VERSION < 15)

#define LINUX_ONLY(name) int name(void) { fputs("FreeBSD has no " #name "\n", stderr); abort(); }
LINUX_ONLY(syscall) LINUX_ONLY(prctl) LINUX_ONLY(setfsuid) LINUX_ONLY(setfsgid) LINUX_ONLY(capget)
LINUX_ONLY(capset) LINUX_ONLY(gettid) LINUX_ONLY(memfd_create)

static char faulty[32];
static int fault_errno, tainted, no_new_privs, no_trace, in_capability_mode;
static long fault_argument;
void fault(const char *name, int error, long argument) { strcpy(faulty, name), fault_errno = error, fault_argument = argument; }
#define FAULT(name, first) \
  if (!strcmp(faulty, name) && (fault_argument < 0 || fault_argument == (long)(first))) return fault_errno ? fail(fault_errno) : 0

static int fail(int error) { errno = error; return -1; }
static int changed(int status) { tainted |= !status; return status; }
static int is_root(void) { return LINUX(unsigned, "geteuid")() == 0; }

// In capability mode, setgroups and procctl give ECAPMODE.
int cap_enter(void) { return in_capability_mode = 1, 0; }
#define NOT_IN_CAPABILITY_MODE if (in_capability_mode) return fail(94)

// The kernel's test before it dumps core, for a value of kern.sugid_coredump.
int would_dump_core(int sugid_coredump) { return !no_trace && (sugid_coredump || !tainted); }

// IN_JAIL stands for a jail, where chroot is refused while a directory is open.
static int has_open_directory(void) {
  for (int fd = 0; fd < 256; fd++) if (!LINUX(int, "faccessat")(fd, ".", 0, 0)) return 1;
  return 0;
}

int *__error(void) { return &errno; }
int issetugid(void) { return tainted; }
long sysconf(int name) { return name == 4 ? GROUPS_MAX : fail(EINVAL); }

int setresuid(unsigned r, unsigned e, unsigned s) { FAULT("setresuid", r); return changed(LINUX(int, "setresuid")(r, e, s)); }
int setresgid(unsigned r, unsigned e, unsigned s) { FAULT("setresgid", r); return changed(LINUX(int, "setresgid")(r, e, s)); }
int chroot(const char *path) {
  FAULT("chroot", 0);
  return getenv("IN_JAIL") && has_open_directory() ? fail(EPERM) : LINUX(int, "chroot")(path);
}
int chdir(const char *path) { FAULT("chdir", 0); return LINUX(int, "chdir")(path); }

// A lie that goes with a faked setresuid, so that only the second witness can tell.
int getresuid(unsigned *r, unsigned *e, unsigned *s) {
  if (!strcmp(faulty, "setresuid") && getenv("LIE") && tainted) return *r = *e = *s = atoi(getenv("LIE")), 0;
  return LINUX(int, "getresuid")(r, e, s);
}

int setgroups(int count, const unsigned *list) {
  NOT_IN_CAPABILITY_MODE;
  if (count < 0 || count > GROUPS_MAX + LEADS) return fail(EINVAL);
  if (count && !list) return fail(EFAULT);
  FAULT("setgroups", count - LEADS);
  if (!is_root()) return fail(EPERM);
  int skip = LEADS && count;
  if (skip && LINUX(int, "setresgid")(-1, list[0], -1)) return -1;
  return changed(LINUX(int, "setgroups")((size_t)count - skip, list + skip));
}

int getgroups(int size, unsigned *list) {
  int count = LINUX(int, "getgroups")(0, NULL) + LEADS;
  if (size == 0) return count;
  if (size < count) return fail(EINVAL);
  if (LEADS) list[0] = LINUX(unsigned, "getegid")();
  return count > LEADS ? LINUX(int, "getgroups")(count - LEADS, list + LEADS) + LEADS : count;
}

// Linux keeps no_new_privs for each thread, so here it holds for the calling one. A process may always
// use it on itself.
int procctl(unsigned type, int64_t id, int command, int *data) {
  NOT_IN_CAPABILITY_MODE;
  if (type != 0 || id != LINUX(int, "getpid")()) return fail(EINVAL);
  FAULT("procctl", command);
  if (command == 7 && *data == 2) return no_trace = 1, LINUX(int, "prctl")(4, 0L, 0L, 0L, 0L);
  if (command == 8) return *data = no_trace ? -1 : 0, 0;
  if (command == 19 && *data == 1) return no_new_privs = 1, LINUX(int, "prctl")(38, 1L, 0L, 0L, 0L);
  if (command == 20) return *data = no_new_privs ? 1 : 2, 0;
  return fail(EINVAL);
}

// Both begin with the device and inode. FreeBSD's is 224 bytes long.
int stat(const char *path, uint64_t *out) {
  uint64_t found[18];
  if (LINUX(int, "stat")(path, found)) return -1;
  memset(out, 0xff, 224), memcpy(out, found, 16);
  // The mode has 16 bits, and the uid and gid follow 16 more.
  memcpy(out + 3, found + 3, 2), memcpy((char *)out + 28, (char *)found + 28, 8);
  return 0;
}

// d_name starts at byte 24, where Linux has it at 19.
char *readdir(void *folder) {
  static char entry[280];
  char *found = LINUX(char *, "readdir")(folder);
  return found ? strcpy(entry + 24, found + 19) - 24 : NULL;
}

struct linux_passwd { char *name, *password; unsigned uid, gid; char *gecos, *home, *shell; };
struct passwd { char *name, *password; unsigned uid, gid; int64_t change; char *class, *gecos, *home, *shell; int64_t expire; int fields; };
_Static_assert(sizeof(struct passwd) == 80, "FreeBSD's layout");

static int find(const char *call, long key, struct passwd *out, char *buffer, size_t size, struct passwd **result) {
  struct linux_passwd p, *found;
  int status = LINUX(int, call)(key, &p, buffer, size, &found);
  if (found) *out = (struct passwd){p.name, p.password, p.uid, p.gid, -1, "class", p.gecos, p.home, p.shell, -1, -1};
  *result = found ? out : NULL;
  return status;
}
int getpwnam_r(const char *name, struct passwd *out, char *buffer, size_t size, struct passwd **result) {
  return find("getpwnam_r", (long)name, out, buffer, size, result);
}
int getpwuid_r(unsigned uid, struct passwd *out, char *buffer, size_t size, struct passwd **result) {
  return find("getpwuid_r", uid, out, buffer, size, result);
}

// The other calls that the library binds are alike on both systems, and come from Linux's libc.
