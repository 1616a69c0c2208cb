// Proc::UID's getters, setters and variables.
import type { Credentials } from "../accounts/credentials.js";
import type { Group, User } from "../accounts/identity.js";
import type { Identity } from "../model/accounts.js";
import { system } from "../system/index.js";
import { setFsGid, setFsUid, setGroupIds, setUserIds } from "./setters.js";

/** The real uid, fresh from the kernel. */
export const getruid = (): number => system().readResIds("uid").real;
/** The effective uid, fresh from the kernel. */
export const geteuid = (): number => system().readResIds("uid").effective;
/** The saved uid, fresh from the kernel. */
export const getsuid = (): number => system().readResIds("uid").saved;
/** The real gid, fresh from the kernel. */
export const getrgid = (): number => system().readResIds("gid").real;
/** The effective gid, fresh from the kernel. */
export const getegid = (): number => system().readResIds("gid").effective;
/** The saved gid, fresh from the kernel. */
export const getsgid = (): number => system().readResIds("gid").saved;

/** Sets the real uid on every thread, as `setUserIds` does. */
export const setruid = (user: User | Identity): Credentials => setUserIds({ real: user });
/** Sets the effective uid on every thread, as `setUserIds` does. */
export const seteuid = (user: User | Identity): Credentials => setUserIds({ effective: user });
/** Sets the saved uid on every thread, as `setUserIds` does. */
export const setsuid = (user: User | Identity): Credentials => setUserIds({ saved: user });
/** Sets the real gid on every thread, as `setGroupIds` does. */
export const setrgid = (group: Group): Credentials => setGroupIds({ real: group });
/** Sets the effective gid on every thread, as `setGroupIds` does. */
export const setegid = (group: Group): Credentials => setGroupIds({ effective: group });
/** Sets the saved gid on every thread, as `setGroupIds` does. */
export const setsgid = (group: Group): Credentials => setGroupIds({ saved: group });

type Variables = Record<`${"r" | "e" | "s" | "fs"}${"uid" | "gid"}`, number>;

const variable = (get: () => number, set: (id: number) => Credentials): PropertyDescriptor => ({
  get,
  set,
  enumerable: true,
});

/** The IDs as variables. Each read asks the kernel; an assignment is verified on every thread, or throws. */
export const ids: Variables = Object.freeze(
  Object.defineProperties({} as Variables, {
    ruid: variable(getruid, setruid),
    euid: variable(geteuid, seteuid),
    suid: variable(getsuid, setsuid),
    fsuid: variable(() => system().readIds().uid.fs, setFsUid),
    rgid: variable(getrgid, setrgid),
    egid: variable(getegid, setegid),
    sgid: variable(getsgid, setsgid),
    fsgid: variable(() => system().readIds().gid.fs, setFsGid),
  }),
);
