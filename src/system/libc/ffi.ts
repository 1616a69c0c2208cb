// The parts of bun:ffi in use, copied at load, so that a suite's later mock of that module doesn't reach them.
import * as module from "bun:ffi";

export const ffi = {
  cc: module.cc,
  dlopen: module.dlopen,
  ptr: module.ptr,
  read: module.read,
  toArrayBuffer: module.toArrayBuffer,
  CString: module.CString,
};
