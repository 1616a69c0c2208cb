// A signal handler that makes a list of system calls on the thread it interrupts. every-thread.ts drives it.
// It is built without headers or libraries: SYS_* and SIGNAL are defined for it, and libc is passed in.

struct call { long number, a, b, c; };
struct slot { long tid, done, result, failed; };
struct round { long answers, count, linger, length; struct call *calls; struct slot slots[]; };
struct info { int signal, error, code, padding, pid, uid; unsigned slot; };
struct action { void (*handler)(int, struct info *, void *); long flags; void (*restorer)(void); long mask; };

static long (*syscall)(long, ...);
static int *(*errno_location)(void);
static int (*lock)(void *), (*unlock)(void *);

static long mutex[8], driver;
static int gate, busy; // `busy` counts the threads that are making a round's calls.
static struct action previous;
static struct round *current; // Only touched under the mutex, so a late signal finds no stale round.

#ifdef __x86_64__
void restorer(void);
__asm__(".text\nrestorer: movq $15, %rax\nsyscall"); // rt_sigreturn. On arm64 the kernel supplies it.
#define RESTORER 0x04000000, restorer
#else
#define RESTORER 0, 0
#endif

static void answer(int signal, struct info *info, void *context) {
  if (info->code != -1) { // Not SI_QUEUE, so it is libc's own use of the signal.
    if ((unsigned long)previous.handler > 1) previous.handler(signal, info, context);
    return;
  }
  int *error = errno_location(), saved = *error, closed = gate, last = 0;
  long tid = syscall(SYS_gettid), wait[2] = {0, 0};
  if (tid == driver) return; // It may hold the mutex.
  lock(mutex);
  // Another process can forge this signal, so all it can do is point at calls that are due anyway.
  struct round *r = current;
  struct slot *slot = r && info->slot < r->count ? &r->slots[info->slot] : 0;
  int is_due = slot && slot->tid == tid && !slot->done;
  busy += is_due;
  unlock(mutex);
  if (is_due) { // Outside the mutex, so that threads make their calls side by side.
    for (long i = 0; i < r->length; i++) { // The result is the first error, or else the last value.
      struct call *call = &r->calls[i];
      long result = syscall(call->number, call->a, call->b, call->c, 0L, 0L);
      if (slot->result >= 0) slot->result = result == -1 ? -*error : result, slot->failed = i;
    }
    lock(mutex);
    slot->done = 1;
    wait[1] = r->linger;
    last = ++r->answers == r->count;
    busy--;
    unlock(mutex);
  }
  if (last) syscall(SYS_futex, &r->answers, 129L, 1L); // FUTEX_WAKE_PRIVATE, which reads no memory.
  if (wait[1]) syscall(SYS_futex, &gate, 128L, (long)closed, wait); // FUTEX_WAIT_PRIVATE
  *error = saved;
}

static void bind(void *a, void *b, void *c, void *d) {
  syscall = a, errno_location = b, lock = c, unlock = d;
  driver = syscall(SYS_gettid);
}

static int install(void) {
  // SA_RESTART, SA_ONSTACK and SA_SIGINFO, with every signal held off while the mutex may be held.
  struct action ours = {answer, 0x18000004 | RESTORER, -1};
  return syscall(SYS_rt_sigaction, (long)SIGNAL, 0L, &previous, 8L) ? -1
       : syscall(SYS_rt_sigaction, (long)SIGNAL, &ours, 0L, 8L);
}

static void offer(struct round *round) {
  lock(mutex);
  current = round;
  while (busy) unlock(mutex), syscall(SYS_sched_yield), lock(mutex); // The old round is in use until then.
  unlock(mutex);
}

static void uninstall(void) {
  // libc's handlers ignore a late signal. With none (musl) it would kill, so SIG_IGN discards it first.
  struct action ignore = {(void *)1};
  if (!previous.handler) syscall(SYS_rt_sigaction, (long)SIGNAL, &ignore, 0L, 8L);
  syscall(SYS_rt_sigaction, (long)SIGNAL, &previous, 0L, 8L);
  gate++;
  syscall(SYS_futex, &gate, 129L, 0x7fffffffL);
}

// The one export, because `cc` compiles a wrapper for each, and that takes longer than this whole file.
int drive(int step, void *a, void *b, void *c, void *d) {
  if (step == 0) bind(a, b, c, d);
  if (step == 1) return install();
  if (step == 2) offer(a);
  if (step == 3) uninstall();
  return 0;
}
