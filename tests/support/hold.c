// Holds the removal of a file half way, with its folder's lock taken, for a second. Usage: hold FILE HELD RELEASED
// A write from a page that never arrives keeps the file's lock, and unlink waits for that with the folder's.
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static char *page;
static volatile int remover;

static void *write_file(void *path) { write(creat(path, 0644), page, 1); return 0; }
static void *remove_file(void *path) { remover = gettid(); unlink(path); return 0; }

static char state_of(int tid) {
  char path[64], state = 0;
  sprintf(path, "/proc/self/task/%d/stat", tid);
  FILE *stat = fopen(path, "r");
  if (stat) fscanf(stat, "%*d %*s %c", &state), fclose(stat);
  return state;
}

int main(int count, char **args) {
  int faults = syscall(SYS_userfaultfd, 0);
  page = mmap(0, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  struct uffdio_api api = {UFFD_API};
  struct uffdio_register range = {{(long)page, 4096}, UFFDIO_REGISTER_MODE_MISSING};
  if (ioctl(faults, UFFDIO_API, &api) || ioctl(faults, UFFDIO_REGISTER, &range)) return perror("userfaultfd"), 1;
  pthread_t thread;
  struct uffd_msg fault;
  pthread_create(&thread, 0, write_file, args[1]);
  read(faults, &fault, sizeof fault);
  pthread_create(&thread, 0, remove_file, args[1]);
  for (int waiting = 0; waiting < 20; usleep(1000)) waiting = state_of(remover) == 'D' ? waiting + 1 : 0;
  creat(args[2], 0644);
  sleep(1);
  creat(args[3], 0644);
}
