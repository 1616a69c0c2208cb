// The signal handler of the every-thread call. every-thread.ts states the protocol.
//
// It is built without headers or libraries. handler.ts defines SIGNAL, the SYS_ numbers and the STEP_ numbers for it,
// and passes in four of libc's functions. Arguments of `syscall` are longs, hence the L on the constants.

#define NULL ((void *)0)
#define SIG_DFL 0L
#define SIG_IGN 1L
#define SI_QUEUE (-1)
#define SA_SIGINFO 0x4L
#define SA_RESTORER 0x04000000L
#define SA_ONSTACK 0x08000000L
#define SA_RESTART 0x10000000L
#define ALL_SIGNALS (-1L)
#define SIGSET_BYTES 8L
#define FUTEX_WAIT_PRIVATE 128L
#define FUTEX_WAKE_PRIVATE 129L
#define ALL_WAITERS 0x7fffffffL
#define CLAIMED 1
#define DONE 2

// The kernel's siginfo, as far as the value that the sender chose, and its sigaction.
struct siginfo {
  int signal, error, code, padding, pid, uid;
  unsigned slot;
};
struct sigaction {
  void (*handler)(int, struct siginfo *, void *);
  long flags;
  void (*restorer)(void);
  long mask;
};
struct timespec {
  long seconds, nanoseconds;
};

// round.ts writes these three, and has to agree on their layout.
struct call {
  long number, a, b, c;
};
struct slot {
  long tid;
  long state;      // 0, then CLAIMED, then DONE.
  long result;     // Minus the errno of the first call that failed, or else the last call's value.
  long call_index; // The call that `result` is from.
};
struct round {
  long reply_count; // The driver sleeps on this.
  long slot_count;
  long linger_ns;
  long call_count;
  struct call *calls;
  struct slot slots[];
};

static long (*syscall)(long, ...);
static int *(*errno_location)(void);
static int (*try_lock)(void *);
static int (*unlock)(void *);

// The driver writes these only while the handler isn't installed.
static long driver_tid;
static struct sigaction previous;

// A zeroed pthread_mutex_t, with room for any libc's. It guards `current`, each `state` and `reply_count`.
//
// POSIX doesn't allow mutexes in a handler, because the interrupted code may hold the same one. That can't happen here:
// only this file uses it, the handler can't be interrupted, and on the driver it returns before it locks. In glibc and
// musl, trying and unlocking a plain mutex are one atomic instruction each, which this compiler has no other way to get.
// No system call is made while it is held, so a seccomp filter can't kill its holder.
static long mutex[8];
static struct round *current;

// Only the driver changes it, to let lingering threads go.
static int gate;

static void lock(void) {
  struct timespec instant = {0, 1};
  while (try_lock(mutex)) {
    syscall(SYS_nanosleep, &instant, NULL);
  }
}

// Returns this thread's slot if its calls are due, and then keeps `*round` in use until `finish`.
// Another process can forge the signal, so the index is checked, and can only point at calls that are due anyway.
static struct slot *claim(unsigned index, long tid, struct round **round) {
  struct slot *slot = NULL;
  lock();
  if (current && index < current->slot_count && current->slots[index].tid == tid && !current->slots[index].state) {
    *round = current;
    slot = &current->slots[index];
    slot->state = CLAIMED;
  }
  unlock(mutex);
  return slot;
}

// It runs outside the mutex, so that threads make their calls side by side. A failure doesn't stop the later calls.
static void make_calls(struct round *round, struct slot *slot) {
  for (long index = 0; index < round->call_count; index++) {
    struct call *call = &round->calls[index];
    long result = syscall(call->number, call->a, call->b, call->c, 0L, 0L);
    if (slot->result >= 0) {
      slot->result = result == -1 ? -*errno_location() : result;
      slot->call_index = index;
    }
  }
}

static void finish(struct round *round, struct slot *slot, int closed_gate) {
  struct timespec linger = {0, round->linger_ns};
  lock();
  slot->state = DONE;
  round->reply_count++;
  int is_last = round->reply_count == round->slot_count;
  unlock(mutex);
  // The round may be gone by now. A wake takes only its address, and reads no memory.
  if (is_last) {
    syscall(SYS_futex, &round->reply_count, FUTEX_WAKE_PRIVATE, 1L);
  }
  if (linger.nanoseconds) {
    syscall(SYS_futex, &gate, FUTEX_WAIT_PRIVATE, (long)closed_gate, &linger);
  }
}

static void handle(int signal, struct siginfo *info, void *context) {
  if (info->code != SI_QUEUE) {
    // This is libc's own use of the signal.
    if ((long)previous.handler != SIG_DFL && (long)previous.handler != SIG_IGN) {
      previous.handler(signal, info, context);
    }
    return;
  }
  int saved_errno = *errno_location();
  int closed_gate = gate;
  long tid = syscall(SYS_gettid);
  // The driver may have been interrupted while it holds the mutex.
  if (tid != driver_tid) {
    struct round *round;
    struct slot *slot = claim(info->slot, tid, &round);
    if (slot) {
      make_calls(round, slot);
      finish(round, slot, closed_gate);
    }
  }
  *errno_location() = saved_errno;
}

#ifdef __x86_64__
// A handler returns by way of this call to rt_sigreturn, which is number 15. On arm64 the kernel supplies it.
void restorer(void);
__asm__(".text\nrestorer: movq $15, %rax\nsyscall");
#endif

static int set_action(struct sigaction *action, struct sigaction *old) {
  return syscall(SYS_rt_sigaction, (long)SIGNAL, action, old, SIGSET_BYTES);
}

static int install(void) {
  // Every signal is held off in the handler, so that no other handler runs while the mutex is held.
  struct sigaction ours = {handle, SA_SIGINFO | SA_ONSTACK | SA_RESTART, NULL, ALL_SIGNALS};
#ifdef __x86_64__
  ours.flags |= SA_RESTORER;
  ours.restorer = restorer;
#endif
  if (set_action(NULL, &previous) == -1) {
    return -1;
  }
  return set_action(&ours, NULL);
}

static void offer(struct round *round) {
  lock();
  current = round;
  unlock(mutex);
}

static void uninstall(void) {
  // glibc's handler ignores a signal that comes late. musl has none, so it would kill. Ignoring it first discards it.
  if ((long)previous.handler == SIG_DFL) {
    struct sigaction ignore = {(void *)SIG_IGN};
    set_action(&ignore, NULL);
  }
  set_action(&previous, NULL);
  gate++;
  syscall(SYS_futex, &gate, FUTEX_WAKE_PRIVATE, ALL_WAITERS);
}

// The one export, because `cc` compiles a wrapper for each, and that takes longer than this whole file.
int drive(int step, void *a, void *b, void *c, void *d) {
  switch (step) {
  case STEP_BIND:
    syscall = a;
    errno_location = b;
    try_lock = c;
    unlock = d;
    driver_tid = syscall(SYS_gettid);
    break;
  case STEP_INSTALL:
    return install();
  case STEP_OFFER:
    offer(a);
    break;
  case STEP_UNINSTALL:
    uninstall();
    break;
  }
  return 0;
}
