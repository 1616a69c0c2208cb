// Patches the calls that would otherwise tell a suite that it started as root.

import type { UserInfo } from "node:os";
import { orUndefined } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { libcValue } from "../operations/environment.js";
import { followVariables } from "../operations/follow-variables.js";
import { isPrivileged } from "../operations/inspect.js";
import { patch, publishPatches } from "../operations/patch.js";
import { support } from "../system/test-support.js";
import { lentNames, startUpValue } from "./home.js";
import { IS_WORKER, recall, sayOnce } from "./notes.js";
import { STAND_IN_NAMES } from "./stand-ins.js";

const patched = slot("patches", () => ({ home: false }));

/** Makes os.homedir(), os.userInfo(), Bun.which("node") and the children of Bun.spawn follow the test user. */
export function patchHome(): void {
  if (patched().home) return;
  patched().home = true;
  followVariables(lentNames());
  // It searches the PATH from start-up, where Bun's stand-ins may be out of reach.
  patch(Bun, "which", (original, args) => {
    const [[name, options], PATH] = [args, libcValue("PATH")];
    return PATH !== startUpValue("PATH") && STAND_IN_NAMES.includes(name)
      ? original(name, { PATH, ...(options as object) })
      : original(...args);
  });
}

/** Says once that a test was told uid 0, since many skip their checks on that. The answer stays true. */
export function watchUid(): void {
  const notice = (uid: unknown): void => {
    if (uid !== 0 || isPrivileged() || recall("UID") !== undefined) return;
    const cure = orUndefined(support().isOnHostUsersVolume)
      ? "Use podman's --userns=keep-id, or mount the volume with its real owner,"
      : "Set BUN_PRIVILEGES_CHOWN=1";
    sayOnce(
      "UID",
      `a test asked for the uid and got 0, so checks may have been skipped. ${cure} to run as a real user.`,
      // Any worker may be the only one that is asked.
      !IS_WORKER || support().markParent(),
    );
  };
  const watch = <T extends object>(object: T, name: keyof T, uidOf: (result: never) => unknown): void =>
    patch(object, name, (original, args) => {
      const result = original(...args);
      notice(uidOf(result as never));
      return result;
    });
  for (const name of ["getuid", "geteuid"] as const) watch(process, name, (uid) => uid);
  watch(process.getBuiltinModule("node:os"), "userInfo", (info?: UserInfo<string>) => info?.uid);
  publishPatches();
}
