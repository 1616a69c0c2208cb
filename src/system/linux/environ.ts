// Sets environment variables without setenv, which frees memory that another thread's getenv may be reading.

import type { Pointer } from "bun:ffi";
import { orUndefined, refusal, unsupported } from "../../model/errors.js";
import { ffi } from "../libc/ffi.js";
import { cString, errno, readString } from "../libc/library.js";
import type { Environment } from "../system.js";
import { libc } from "./abi/syscalls.js";

const POINTER = 8;

let environment: Environment | undefined;
// Never freed, so each is made once.
const entries = new Map<string, Pointer>();

function required(name: string, address: unknown): Pointer {
  if (!address) throw refusal(name, errno());
  return address as Pointer;
}

const DLSYM = { dlsym: { args: ["ptr", "ptr"], returns: "ptr" } } as const;

// The executable has a copy of the variable, which hides libc's own. Only a search from the top finds it.
function findEnviron(): Pointer {
  // Before glibc 2.34, only the first has dlsym.
  for (const file of ["libdl.so.2", "libc.so.6"]) {
    const address = orUndefined(() => ffi.dlopen(file, DLSYM).symbols.dlsym(null, cString("environ")));
    if (address) return address as Pointer;
  }
  throw unsupported(
    "Cannot find libc's environment, because dlsym can't be loaded. Install libdl, or pass env: false.",
  );
}

function words(address: Pointer, count: number): BigUint64Array {
  return new BigUint64Array(ffi.toArrayBuffer(address, 0, count * POINTER));
}

/** It takes one store: a reader sees the old list or the new one, and both stay valid. */
function setenv(environ: Pointer, name: string, value: string): void {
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

export function openEnvironment(): Environment {
  if (environment) return environment;
  // This names the cause if there is no bun:ffi.
  const { getenv } = libc();
  const environ = findEnviron();
  environment = {
    get: (name) => readString(getenv(cString(name))),
    set: (name, value) => setenv(environ, name, value),
  };
  return environment;
}
