// What starting a user's job takes on Linux: util-linux's setpriv, and a look at the job's folder and descriptors.

import type { Identity } from "../../model/accounts.js";
import { quote, refusal, unsupported } from "../../model/errors.js";
import { holdsId } from "../../model/state.js";
import { errno } from "../libc/library.js";
import type { Jobs } from "../system.js";
import { AT_FDCWD, F_GETFL, KEEP_CAPS_LOCKED, NOROOT } from "./abi/constants.js";
import { statAt } from "./abi/stat.js";
import { trySyscall } from "./abi/syscalls.js";
import type { LinuxState } from "./read/caller.js";

/** It runs as root, so PATH has no say. */
const PLACES = ["/usr/bin/setpriv", "/bin/setpriv"];

let setpriv: string | undefined;

function isUtilLinux(path: string): boolean {
  const { stdout } = Bun.spawnSync([path, "--version"], { cwd: "/", env: {} });
  return `${stdout}`.startsWith("setpriv from util-linux");
}

function findSetpriv(): string {
  const present = PLACES.filter((path) => statAt(AT_FDCWD, path));
  const found = present.find(isUtilLinux);
  if (found) return found;
  const problem = present[0]
    ? `${present[0]} isn't util-linux's, and BusyBox's can't change the user.`
    : "there is no setpriv in /usr/bin or /bin.";
  throw unsupported(`${problem} Install util-linux, or on Alpine run: apk add setpriv`);
}

function checkSecurebits({ securebits, uid }: LinuxState): void {
  const refuse = (name: string): never => {
    throw unsupported(
      `setpriv can't work under the securebit ${name}. Start the process without it (systemd: SecureBits=).`,
    );
  };
  if (securebits & KEEP_CAPS_LOCKED) refuse("keep_caps_locked");
  // It gets its capabilities by starting with uid 0.
  if (securebits & NOROOT && holdsId(uid, 0)) refuse("noroot");
}

// setpriv tries an ID as a name first, and an account can have digits as its name. With the sign it matches none.
// With the space, systemd's NSS module doesn't search for one, which would slow each job by a tenth.
const asNumber = (id: number): string => ` +${id}`;

function launcher(state: LinuxState, { uid, gid }: Identity): string[] {
  checkSecurebits(state);
  setpriv ??= findSetpriv();
  return [
    setpriv,
    `--reuid=${asNumber(uid)}`,
    `--regid=${asNumber(gid)}`,
    "--keep-groups",
    "--inh-caps=-all",
    "--",
  ];
}

function checkFolder(path: string): void {
  // Looking "." up takes the same permission as entering.
  if (statAt(AT_FDCWD, `${path}/.`)) return;
  throw refusal("newfstatat", errno(), "failed", `The user can't enter ${quote(path)}. Pass another cwd.`);
}

export const linuxJobs: Jobs = {
  launcher,
  checkFolder,
  isOpen: (fd) => trySyscall("fcntl", fd, F_GETFL) !== -1,
};
