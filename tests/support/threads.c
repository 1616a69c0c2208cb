// Native threads with awkward habits. Each starter returns the new thread's id once it is running.
static long (*syscall)(long, ...);
static int (*create)(long *, void *, void *, void *), (*detach)(long), (*sigmask)(int, void *, void *);
static int *(*errno_location)(void);
static char *(*getenv)(const char *);
static volatile int started, hearing, stopped, count, changes;

void bind(void *a, void *b, void *c, void *d, void *e, void *f) {
  syscall = a, create = b, detach = c, sigmask = d, errno_location = e, getenv = f;
}

static void nap(long ns) { long time[2] = {0, ns}; syscall(SYS_nanosleep, time, 0L); }
static long now(void) { long time[2]; syscall(SYS_clock_gettime, 1L, time); return time[0] * 1000000000 + time[1]; }
static void ready(void) { started = syscall(SYS_gettid); }
static void spawn(void *body) { long thread; while (create(&thread, 0, body, 0)) nap(1000); detach(thread); }
static int start(void *body) { started = 0; spawn(body); while (!started) nap(100000); return started; }

static void idle_body(void) { ready(); for (;;) nap(999999999); }
int idle(void) { return start(idle_body); }

// Ends at `leave`.
static volatile int leaving;
static void guest_body(void) { ready(); while (!leaving) nap(100000); }
int guest(void) { leaving = 0; return start(guest_body); }
int leave(void) { return leaving = 1; }

// Starts and ends threads until the kernel's numbers have wrapped.
static void brief_body(void) { ready(); }
int wrap(void) {
  for (int last = 0;; last = started) {
    for (started = 0, spawn(brief_body); !started;) {}
    if (started < last) return started;
  }
}

// Blocks every signal that libc lets it.
static void masked_body(void) { long all[16] = {~(3L << 31)}; sigmask(0, all, 0); idle_body(); }
int masked(void) { return start(masked_body); }

// Blocks libc's own signals too, until `hear`.
static void (*at_first)(void);
static void deaf_body(void) {
  long all = -1;
  syscall(SYS_rt_sigprocmask, 0L, &all, 0L, 8L);
  ready();
  if (at_first) at_first();
  while (!hearing) nap(5000000);
  syscall(SYS_rt_sigprocmask, 1L, &all, 0L, 8L);
  idle_body();
}
int deaf(void) { return start(deaf_body); }
int hear(void) { started = 0; hearing = 1; while (!started) nap(100000); return started; }

// Deaf until `leave`, when it ends.
static void end_at_leave(void) { while (!leaving) nap(100000); syscall(SYS_exit, 0L); }
int deafGuest(void) { leaving = 0; at_first = end_at_leave; int tid = deaf(); nap(10000000); at_first = 0; return tid; }

// The same, but at first it runs, dozes, or waits for a child as posix_spawn does (CLONE_VFORK).
static void spin(void) { for (long end = now() + 600000000; now() < end;) {} }
static void spin_on(void) { for (;;) {} }
static void doze(void) { nap(80000000); }
static void wait_for_child(void) { if (!syscall(SYS_clone, 0x4000L, 0L, 0L, 0L, 0L)) nap(600000000), syscall(SYS_exit, 0L); }
int busyAndDeaf(void) { at_first = spin_on; return deaf(); }
int busyThenDeaf(void) { at_first = spin; return deaf(); }
int busyThenHearing(void) { hearing = 1; return busyThenDeaf(); }
int dozingThenHearing(void) { hearing = 1; at_first = doze; return deaf(); }
int spawningThenHearing(void) { hearing = 1; at_first = wait_for_child; return deaf(); }

// Gives up every capability, so it can't take another identity.
static void stubborn_body(void) { int header[2] = {0x20080522}, sets[6] = {0}; syscall(SYS_capset, header, sets); idle_body(); }
int stubborn(void) { return start(stubborn_body); }

// Has a filesystem uid of its own.
static void other_user_body(void) { syscall(SYS_setfsuid, 1234L); idle_body(); }
int otherUser(void) { return start(other_user_body); }

// A seccomp filter of its own answers one system call with `verdict`.
static long filtered_call, verdict;
static void filtered_body(void) {
  unsigned program[] = {0x20, 0, 0x01000015, filtered_call, 0x06, verdict, 0x06, 0x7fff0000};
  long description[] = {4, (long)program};
  // With a listener that never answers, the call waits.
  count = syscall(SYS_seccomp, 1L, verdict ? 8L : 0L, description);
  idle_body();
}
int killedBySetfsgid(void) { filtered_call = SYS_setfsgid; return start(filtered_body); }
int killedByCapset(void) { filtered_call = SYS_capset; return start(filtered_body); }
int killedByFutex(void) { filtered_call = SYS_futex; return start(filtered_body); }
int stuckInSetfsgid(void) { verdict = 0x7fc00000; return killedBySetfsgid(); }
int listener(void) { return count; }

// Starts a successor and ends. After `stop`, the last one stays.
static void chain_body(void) { count++; if (stopped) idle_body(); spawn(chain_body); }
int chain(void) { stopped = 0; spawn(chain_body); return 0; }
// The same, with a root and working directory of their own.
static void unshared_body(void) { syscall(SYS_unshare, 0x200L); ready(); chain_body(); }
int unsharedChain(void) { return start(unshared_body); }
int generations(void) { return count; }
int stop(void) { started = 0; stopped = 1; while (!started) nap(100000); return started; }

static void errno_body(void) {
  volatile int *error = errno_location();
  ready();
  for (*error = 77;;) if (*error != 77) changes++, *error = 77;
}
int spinOnErrno(void) { return start(errno_body); }
int errnoChanges(void) { return changes; }

static void getenv_body(void) { ready(); for (;;) getenv("NO_SUCH_VARIABLE"); }
int readEnvironment(void) { return start(getenv_body); }

// Waits four seconds in the kernel, where no signal reaches it. So does posix_spawn, with every signal blocked.
static void vfork_for_long(void) {
  if (syscall(SYS_clone, 0x4000L, 0L, 0L, 0L, 0L)) return;
  for (int i = 0; i < 5; i++) nap(800000000);
  syscall(SYS_exit, 0L);
}
static void slow_body(void) { ready(); vfork_for_long(); idle_body(); }
int slow(void) { return start(slow_body); }
int slowAndMasked(void) { hearing = 1; at_first = vfork_for_long; return deaf(); }
