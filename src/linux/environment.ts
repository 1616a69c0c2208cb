// Sets environment variables without setenv, which frees memory that another thread's getenv may be reading.
import { CString, dlopen, type Pointer, read, toArrayBuffer } from "bun:ffi";
import { cString, errno, libc, refusal } from "./libc.js";

export type Variables = Readonly<Record<string, string | undefined>>;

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
  const { dlsym } = dlopen("libdl.so.2", { dlsym: { args: ["ptr", "ptr"], returns: "ptr" } }).symbols;
  return required("dlsym", dlsym(null, cString("environ")));
}

function words(address: Pointer, count: number): BigUint64Array {
  return new BigUint64Array(toArrayBuffer(address, 0, count * POINTER));
}

/** Sets libc's copy of a variable, in one store: a reader sees the old list or the new one, and both stay valid. */
export function setLibcVariable(name: string, value: string): void {
  environ ??= findEnviron();
  const text = `${name}=${value}`;
  const entry = entries.get(text) ?? required("strdup", libc().strdup(cString(text)));
  entries.set(text, entry);

  const list = read.ptr(environ) as Pointer;
  // getenv points just past the "=" of the entry to replace.
  const old = Number(libc().getenv(cString(name))) - name.length - 1;
  let count = 0;
  for (; list && read.ptr(list, count * POINTER); count++) {
    if (read.ptr(list, count * POINTER) !== old) continue;
    Atomics.store(words(list, count + 1), count, BigInt(entry));
    return;
  }
  const longer = required("calloc", libc().calloc(count + 2, POINTER));
  words(longer, count + 1).set([...(count ? words(list, count) : []), BigInt(entry)]);
  Atomics.store(words(environ, 1), 0, BigInt(longer));
}

/** Sets or unsets variables in both places: children read `process.env`, and new Workers read libc's copy. */
export function setEnvironment(variables: Variables): void {
  for (const [name, value] of Object.entries(variables)) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
    // Empty rather than unset, or a Worker would fall back on the value from start-up.
    if (value !== undefined || getLibcVariable(name)) setLibcVariable(name, value ?? "");
  }
}

export function getLibcVariable(name: string): string | undefined {
  const value = libc().getenv(cString(name));
  return value ? String(new CString(value as Pointer)) : undefined;
}
