export {
  type Group,
  type GroupOptions,
  type Identity,
  resolveIdentity,
  type User,
} from "./accounts/identity.js";
export { lookupGroup, lookupUser } from "./accounts/lookup.js";
export type { GroupAccount, UserAccount } from "./linux/nss.js";
export type { Capabilities, Capability } from "./model/capabilities.js";
export { Credentials } from "./model/credentials.js";
export { CredentialError, type ErrorCode } from "./model/errors.js";
export type { Ids } from "./model/state.js";
export { dropPrivileges } from "./transitions/drop.js";
export type { DropOptions } from "./transitions/drop-options.js";
export { withFilesystemUser } from "./transitions/filesystem.js";
export { currentCapabilities, inspectThreads, isPrivileged, type ThreadInfo } from "./transitions/inspect.js";
export {
  dropGidPerm,
  dropGidTemp,
  dropUidPerm,
  dropUidTemp,
  restoreGid,
  restoreUid,
} from "./transitions/proc-uid.js";
export { actAs, type Scope, withoutPrivileges, withUser } from "./transitions/scopes.js";
export { setFsGid, setFsUid, setGroupIds, setGroups, setUserIds } from "./transitions/setters.js";
