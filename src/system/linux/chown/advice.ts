// Names the likely reason why a file couldn't be changed. It advises a capability only if the process lacks it.

import { type Capability, maskOf } from "../../../model/capabilities.js";
import { ENOENT, EPERM } from "../../libc/library.js";
import { capget } from "../abi/capabilities.js";
import { EACCES, EOVERFLOW, EROFS } from "../abi/constants.js";
import { S_ISGID, S_ISUID, STATX_ATTR_APPEND, STATX_ATTR_IMMUTABLE, type Stat } from "../abi/stat.js";
import { isAmbiguous } from "../read/namespace.js";

const lacks = (...anyOf: Capability[]): boolean => (capget().effective & maskOf(...anyOf)) === 0n;

function takes(what: string, capability: Capability): string {
  return `${what} takes ${capability} (in Docker, --cap-add ${capability.replace("CAP_", "")}), so call it before the drop.`;
}

function explainDenial(stat: Stat | undefined): string {
  if (stat && (isAmbiguous("uid", stat.uid) || isAmbiguous("gid", stat.gid)))
    return "This user namespace probably doesn't map its owner or group, so only the host can change it.";
  return "The filesystem probably doesn't trust root, as NFS with root_squash doesn't, or a security module forbids it.";
}

function explainEperm(stat: Stat | undefined): string {
  if (stat && stat.attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND))
    return "It is immutable or append-only: see chattr(1).";
  if (lacks("CAP_CHOWN")) return takes("That", "CAP_CHOWN");
  if (stat && stat.mode & (S_ISUID | S_ISGID) && lacks("CAP_FOWNER"))
    return takes("Clearing its set-uid or set-gid bit", "CAP_FOWNER");
  // Only statx would have shown that.
  return explainDenial(stat) + (stat?.mount === undefined ? " Or the file is immutable." : "");
}

/** `stat` is the file's, or where that couldn't be opened, its folder's. */
export function explain(errno: number | undefined, stat: Stat | undefined): string {
  switch (errno) {
    case EPERM:
      return explainEperm(stat);
    case EACCES:
      return lacks("CAP_DAC_OVERRIDE", "CAP_DAC_READ_SEARCH")
        ? takes("Reading other users' folders", "CAP_DAC_OVERRIDE")
        : explainDenial(stat);
    case EROFS:
      return "It is read-only. Mount it writable, or leave it out.";
    case EOVERFLOW:
      return "Its mount is idmapped, and doesn't map that user or the file's owner.";
    case ENOENT:
      return "Create it first.";
    default:
      return "";
  }
}
