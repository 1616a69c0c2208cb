// A chroot that is checked: the root and the working directory must both end up in the jail.
import { CredentialError, quote, refusal } from "../../model/errors.js";
import { checked, cString } from "./library.js";

/** A system's own forms of the calls. */
type JailCalls = {
  /** A word that is equal for two paths to one file, or an errno. */
  identify(path: string): string | number;
  /** These two return -1 on failure. */
  chroot(path: Uint8Array): number;
  chdir(path: Uint8Array): number;
};

/** Making one checks that the directory is there, and changes nothing. */
export class Jail {
  readonly identity: string;
  /** Whether the root may have changed, which can't be undone. */
  entered = false;
  readonly #path: string;
  readonly #calls: JailCalls;

  constructor(path: string, calls: JailCalls) {
    this.#path = path;
    this.#calls = calls;
    const identity = this.identify(`${path}/.`);
    if (typeof identity === "number") {
      const advice = `The jail ${quote(path)} has to be a directory that the process can reach. Create it first.`;
      throw refusal("chroot", identity, "would fail", advice);
    }
    this.identity = identity;
  }

  identify(path: string): string | number {
    return this.#calls.identify(path);
  }

  enter(): number {
    const before = this.identify("/");
    if (this.#calls.chroot(cString(this.#path)) === -1) return -1;
    // A call that only claimed success must not be followed by a change of directory.
    this.entered = this.identify("/") !== before || before === this.identity;
    if (this.entered) checked("chdir", this.#calls.chdir(cString("/")));
    // Once more through Bun, which remembers the working directory.
    if (this.entered && this.identify(".") === this.identity) process.chdir("/");
    return 0;
  }
}

export function outsideJail(what: string): CredentialError {
  const message = `the ${what} is not the jail. Check for a sandbox, or native code that changes it.`;
  return new CredentialError("ERR_VERIFICATION_FAILED", message, { syscall: "chroot" });
}
