// The entry point bun-privileges.
export { Credentials } from "./accounts/credentials.js";
export { type Group, type GroupOptions, resolveIdentity, type User } from "./accounts/identity.js";
export { lookupGroup, lookupUser } from "./accounts/lookup.js";
export type { GroupAccount, Identity, UserAccount } from "./model/accounts.js";
export type { Capabilities, Capability } from "./model/capabilities.js";
export { CredentialError, type ErrorCode } from "./model/errors.js";
export type { Ids } from "./model/state.js";
export { type ChownOptions, type ChownResult, chownTree } from "./operations/chown-tree.js";
export { dropCapabilities, dropPrivileges } from "./operations/drop/drop.js";
export type { DropCapabilitiesOptions, DropOptions } from "./operations/drop/options.js";
export { restAs } from "./operations/drop/rest.js";
export { currentCapabilities, inspectThreads, isPrivileged, type ThreadInfo } from "./operations/inspect.js";
export { spawnAs } from "./operations/job/spawn.js";
export {
  dropGidPerm,
  dropGidTemp,
  dropUidPerm,
  dropUidTemp,
  restoreGid,
  restoreUid,
} from "./operations/proc-uid.js";
export { withFilesystemUser } from "./operations/scopes/filesystem.js";
export { actAs, type Scope, withoutPrivileges, withUser } from "./operations/scopes/scopes.js";
export { setFsGid, setFsUid, setGroupIds, setGroups, setUserIds } from "./operations/setters.js";
