// bun:ffi, found at run time. So no bundler has to resolve it, no mock reaches it, and Node can import the library.

import type * as BunFfi from "bun:ffi";

/** Empty under Node, where opening libc fails first. */
export const ffi = { ...process.getBuiltinModule?.("bun:ffi") } as typeof BunFfi;
