// Patches the calls that would otherwise tell a suite that it started as root. Only the test helpers patch anything.

import type { UserInfo } from "node:os";
import { orUndefined } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { isPrivileged } from "../operations/inspect.js";
import { support } from "../system/test-support.js";
import { lentNames, libcValue, startUpValue } from "./home.js";
import { recall, sayOnce } from "./notes.js";
import { STAND_IN_NAMES } from "./stand-ins.js";

// Bun's default environment for children is the one from start-up, and this is the closest to it.
const START_UP_ENV = { ...process.env };

const patched = slot("patches", () => ({ home: false }));

/** The variables that differ from start-up, because the helpers have set them. */
function lentVariables(): Record<string, string> {
  const all = lentNames().map((name) => [name, libcValue(name)] as const);
  return Object.fromEntries(all.filter(([name, value]) => value !== startUpValue(name)));
}

/** Replaces `object[name]` with a function of the same name and length. */
function patch<T extends object, R>(
  object: T,
  name: keyof T,
  call: (original: (...args: unknown[]) => R, args: unknown[]) => R,
): void {
  const original = object[name] as (...args: unknown[]) => R;
  Reflect.set(
    object,
    name,
    new Proxy(original, { apply: (_, self, args) => call(original.bind(self), args) }),
  );
}

// A suite may have stubbed even this.
const publishPatches = (): unknown =>
  orUndefined(() => process.getBuiltinModule("node:module").syncBuiltinESMExports());

// Both forms: (command, options) and ({ cmd, ... }).
function withDefaultEnv(args: unknown[]): unknown[] {
  const at = Array.isArray(args[0]) ? 1 : 0;
  const options = args[at] ?? (at ? {} : undefined);
  if (Object(options) !== options) return args;
  if (Object.keys(lentVariables()).length === 0) return args;
  const home = Object.fromEntries(lentNames().map((name) => [name, libcValue(name) || undefined]));
  // A copy would lose inherited properties and getters.
  const get = (_: object, key: PropertyKey): unknown => {
    const value = Reflect.get(options as object, key);
    return key === "env" && !value ? { ...START_UP_ENV, ...home } : value;
  };
  return Object.assign([...args], { [at]: new Proxy({}, { get }) });
}

/** Makes os.homedir(), os.userInfo(), Bun.which("node") and the children of Bun.spawn follow the test user. */
export function patchHome(): void {
  if (patched().home) return;
  patched().home = true;
  for (const name of ["spawn", "spawnSync"] as const)
    patch(Bun, name, (original, args) => original(...withDefaultEnv(args)));
  // It searches the PATH from start-up, where Bun's stand-ins may be out of reach.
  patch(Bun, "which", (original, args) => {
    const [[name, options], { PATH }] = [args, lentVariables()];
    return PATH && STAND_IN_NAMES.includes(name)
      ? original(name, { PATH, ...(options as object) })
      : original(...args);
  });
  const os = process.getBuiltinModule("node:os");
  patch(os, "homedir", (original) => libcValue("HOME") || original());
  // Bun 1.4 takes these two from the environment at start-up.
  patch<typeof os, UserInfo<string>>(os, "userInfo", (original, args) => {
    const [info, { HOME, USER }] = [original(...args), lentVariables()];
    const isStale = HOME && info?.uid && info.homedir === startUpValue("HOME");
    return isStale ? { ...info, homedir: HOME, username: USER ?? info.username } : info;
  });
  publishPatches();
}

/** Says once that a test was told uid 0, since many skip their checks on that. The answer stays true. */
export function watchUid(): void {
  const notice = (uid: unknown): void => {
    if (uid !== 0 || isPrivileged() || recall("UID") !== undefined) return;
    const cure = orUndefined(support().isOnHostUsersVolume)
      ? "Use podman's --userns=keep-id"
      : "Set BUN_PRIVILEGES_CHOWN=1";
    sayOnce(
      "UID",
      `a test asked for the uid and got 0, so checks may have been skipped. ${cure} to run as a real user.`,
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
