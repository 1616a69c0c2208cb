// The entry point bun-privileges/test.
export { privileged, type UnprivilegedOptions, unprivileged } from "./wrappers.js";
