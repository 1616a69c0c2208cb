// The options of a drop, and their checks.

import { GROUP_OPTIONS, type GroupOptions } from "../../accounts/identity.js";
import { type Capability, isCapability } from "../../model/capabilities.js";
import { checkPath, checkSwitch, invalid } from "../../model/errors.js";
import { system } from "../../system/index.js";

/** What `dropPrivileges` does besides changing the user. An unknown option is an error. */
export type DropOptions = GroupOptions & {
  /** Set HOME, USER and LOGNAME, also for the children of Bun.spawn and for os.homedir(). Default: true. */
  readonly env?: boolean | undefined;
  /** Capabilities that stay permitted and effective. Default: none. */
  readonly keepCapabilities?: readonly Capability[] | undefined;
  /** Children get the kept capabilities too, through the ambient set. Default: false. */
  readonly inheritCapabilities?: boolean | undefined;
  /** Cut the bounding set down to the kept capabilities. Takes CAP_SETPCAP. Default: false. */
  readonly clearBoundingSet?: boolean | undefined;
  /** Set-uid programs and file capabilities grant nothing from now on. Default: false. */
  readonly noNewPrivs?: boolean | undefined;
  /** A directory that becomes the root and the working directory. Takes CAP_SYS_CHROOT. */
  readonly chroot?: string | undefined;
  /** Allow core dumps, and debuggers of the same user. Default: false. */
  readonly dumpable?: boolean | undefined;
  /** Go on although an emulator's or io_uring's threads keep the old identity. Default: false. */
  readonly allowForeignThreads?: boolean | undefined;
  /** If a failure leaves the process privileged, exit with status 1 instead of throwing. Default: true. */
  readonly exitOnFailure?: boolean | undefined;
};

/** The option that every permanent drop takes. */
export type FailureOptions = Pick<DropOptions, "exitOnFailure">;

export const CAPABILITY_OPTIONS = [
  "keepCapabilities",
  "clearBoundingSet",
  "noNewPrivs",
  "allowForeignThreads",
  "exitOnFailure",
] as const;

/** The options of `dropCapabilities`, which mean what they do for `dropPrivileges`. */
export type DropCapabilitiesOptions = Pick<DropOptions, (typeof CAPABILITY_OPTIONS)[number]>;

export const REST_OPTIONS = [...GROUP_OPTIONS, "env", "exitOnFailure"];

/** The options of `restAs`, which mean what they do for `dropPrivileges`. */
export type RestOptions = GroupOptions & Pick<DropOptions, "env" | "exitOnFailure">;

const SWITCHES = [
  "env",
  "inheritCapabilities",
  "clearBoundingSet",
  "noNewPrivs",
  "dumpable",
  "exitOnFailure",
  "allowForeignThreads",
] as const;

export const DROP_OPTIONS = [...GROUP_OPTIONS, ...SWITCHES, "keepCapabilities", "chroot"];

export function checkDropOptions(options: DropOptions): void {
  for (const name of SWITCHES) checkSwitch(name, options[name]);
  const { chroot, keepCapabilities = [] } = options;
  if (chroot !== undefined) checkPath("chroot", chroot, "Pass the path of a directory.");
  if (!Array.isArray(keepCapabilities)) throw invalid("keepCapabilities", keepCapabilities, "Pass an array.");
  for (const name of keepCapabilities) {
    if (!isCapability(name)) {
      throw invalid("capability", name, 'Use a name from capabilities(7), such as "CAP_NET_BIND_SERVICE".');
    }
    if (name === "CAP_SETUID" || name === "CAP_SETGID" || name === "CAP_SETPCAP") {
      throw invalid(
        "capability to keep",
        name,
        "It could undo the drop. To switch for a while, use withUser.",
      );
    }
  }
  if (keepCapabilities.length > 0 || options.inheritCapabilities || options.clearBoundingSet)
    system().require("capabilities");
}
