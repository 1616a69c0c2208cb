// Sets environment variables without setenv, which frees memory that another thread's getenv may be reading.

import type { Pointer } from "bun:ffi";
import { refusal } from "../../model/errors.js";
import { ffi } from "../libc/ffi.js";
import { cString, errno } from "../libc/library.js";
import { libc } from "./libc.js";

const POINTER = 8;

let environ: Pointer | undefined;
// Never freed, so each is made once.
const entries = new Map<string, Pointer>();

function required(name: string, address: unknown): Pointer {
  if (!address) throw refusal(name, errno());
  return address as Pointer;
}

// The executable has a copy of the variable, which hides libc's own. Only a search from the top finds it.
function findEnviron(): Pointer {
  const { dlsym } = ffi.dlopen("libdl.so.2", { dlsym: { args: ["ptr", "ptr"], returns: "ptr" } }).symbols;
  return required("dlsym", dlsym(null, cString("environ")));
}

function words(address: Pointer, count: number): BigUint64Array {
  return new BigUint64Array(ffi.toArrayBuffer(address, 0, count * POINTER));
}

/** It takes one store: a reader sees the old list or the new one, and both stay valid. */
export function setenv(name: string, value: string): void {
  environ ??= findEnviron();
  const text = `${name}=${value}`;
  const entry = entries.get(text) ?? required("strdup", libc().strdup(cString(text)));
  entries.set(text, entry);

  const list = ffi.read.ptr(environ) as Pointer;
  // getenv points just past the "=" of the entry to replace.
  const old = Number(libc().getenv(cString(name))) - name.length - 1;
  let count = 0;
  for (; list && ffi.read.ptr(list, count * POINTER); count++) {
    if (ffi.read.ptr(list, count * POINTER) !== old) continue;
    Atomics.store(words(list, count + 1), count, BigInt(entry));
    return;
  }
  const longer = required("calloc", libc().calloc(count + 2, POINTER));
  words(longer, count + 1).set([...(count ? words(list, count) : []), BigInt(entry)]);
  Atomics.store(words(environ, 1), 0, BigInt(longer));
}
