import { CredentialError, quote } from "../model/errors.js";
import type { Call } from "./calls.js";
import { checkThreads } from "./check.js";
import { AT_FDCWD, ENOENT, ESRCH } from "./constants.js";
import { cString, errno, refusal, syscall, trySyscall } from "./libc.js";
import type { Tasks } from "./tasks.js";

/** The device and inode that `path` leads to, or an errno. */
function identify(directory: number, path: string): string | number {
  const stat = new BigUint64Array(18);
  return trySyscall("newfstatat", directory, cString(path), stat) === -1 ? errno() : `${stat[0]}:${stat[1]}`;
}

/** A chroot to `path`. Making one checks that the directory is there, and changes nothing. */
export class Jail implements Call {
  readonly name = "chroot";
  readonly needs: NonNullable<Call["needs"]> = () => "CAP_SYS_CHROOT";
  readonly effect: Call["effect"] = (state) => state;
  /** Whether the root may have changed, which can't be undone. */
  entered = false;
  readonly #path: string;
  readonly #identity: string;

  constructor(path: string) {
    const identity = identify(AT_FDCWD, `${path}/.`);
    if (typeof identity === "number") {
      const advice = `The jail ${quote(path)} has to be a directory that the process can reach. Create it first.`;
      throw refusal("chroot", identity, "would fail", advice);
    }
    this.#path = path;
    this.#identity = identity;
  }

  spread(): number {
    const before = identify(AT_FDCWD, "/");
    if (trySyscall("chroot", cString(this.#path)) === -1) return -1;
    this.entered = identify(AT_FDCWD, "/") !== before || before === this.#identity;
    if (this.entered) syscall("chdir", cString("/"));
    // Once more through Bun, which remembers the working directory.
    if (this.entered && identify(AT_FDCWD, ".") === this.#identity) process.chdir("/");
    return 0;
  }

  /** Threads share their root and working directory, unless one has called unshare. */
  verify(tasks: Tasks): void {
    checkThreads(tasks, ({ tid }) => {
      for (const link of ["root", "cwd"]) {
        const found = identify(tasks.fd, `${tid}/${link}`);
        if (found === this.#identity) continue;
        // It has ended, but may have left a successor outside, so the threads are listed again.
        if (found === ENOENT || found === ESRCH) return `an unknown ${link}`;
        const message = `the ${link} of ${tasks.describe(tid)} is not the jail. Check for a sandbox, or a library that calls unshare.`;
        throw new CredentialError("ERR_VERIFICATION_FAILED", message, { syscall: "chroot" });
      }
      return undefined;
    });
  }
}
