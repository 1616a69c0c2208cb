// Compiles the signal handler in every-thread.c, and binds it to libc.

import type { Pointer } from "bun:ffi";
import { succeeds, unsupported } from "../../../../model/errors.js";
import { ffi } from "../../../libc/ffi.js";
import { checked, cString, errno } from "../../../libc/library.js";
import { ENOSYS, LIBC_SIGNAL, MFD_CLOEXEC, numberOf, O_CLOEXEC } from "../../abi/constants.js";
import { libc, syscall, trySyscall } from "../../abi/syscalls.js";
import source from "./every-thread.c" with { type: "text" };
import { shareHeaders } from "./headers.js";

const SYMBOLS = { drive: { args: ["i32", "ptr", "ptr", "ptr", "ptr"], returns: "i32" } } as const;

/** What `drive` is to do. */
const STEPS = { STEP_BIND: 0, STEP_INSTALL: 1, STEP_OFFER: 2, STEP_UNINSTALL: 3 };

type Handler = {
  /** Takes over the signal. Returns -1 on failure. */
  install(): number;
  /** Sets the calls that the signal triggers, or with null, none. */
  offer(round: BigInt64Array | null): void;
  uninstall(): void;
};

// Never closed: a thread may still be on its way out of the handler.
let handler: Handler | undefined;

// In memory, because `cc` can't read a file inside a compiled binary, and there may be nowhere to write.
function openSource(): number {
  const memory = trySyscall("memfd_create", cString(""), MFD_CLOEXEC);
  const ends = Int32Array.of(memory, memory);
  // Linux before 3.17 has no memfd. A pipe has room for the text.
  if (memory === -1 && errno() === ENOSYS) syscall("pipe2", ends, O_CLOEXEC);
  else checked("memfd_create", memory);
  const [reader = -1, writer = -1] = ends;
  const text = Buffer.from(source);
  // A text that is cut short fails to compile.
  trySyscall("write", writer, text, text.length);
  if (writer !== reader) libc().close(writer);
  return reader;
}

type Addresses = [syscall: Pointer, errno: Pointer, trylock: Pointer, unlock: Pointer];

/** The functions of libc that the handler calls. */
function findAddresses(): Addresses {
  const address = (name: keyof ReturnType<typeof libc>): Pointer => Reflect.get(libc()[name], "ptr");
  return [
    address("syscall"),
    address("__errno_location"),
    address("pthread_mutex_trylock"),
    address("pthread_mutex_unlock"),
  ];
}

function compile(addresses: Addresses): Handler {
  const fd = openSource();
  try {
    const define: Record<string, string> = { SIGNAL: `${LIBC_SIGNAL}` };
    for (const [name, step] of Object.entries(STEPS)) define[name] = `${step}`;
    for (const name of ["futex", "gettid", "nanosleep", "rt_sigaction"] as const)
      define[`SYS_${name}`] = `${numberOf(name)}`;
    const flags = ["-nostdlib", "-nostdinc"];
    const { drive } = ffi.cc({ source: `/proc/self/fd/${fd}`, flags, define, symbols: SYMBOLS }).symbols;
    succeeds(shareHeaders);
    drive(STEPS.STEP_BIND, ...addresses);
    return {
      install: () => drive(STEPS.STEP_INSTALL, null, null, null, null),
      offer: (round) => drive(STEPS.STEP_OFFER, round, null, null, null),
      uninstall: () => drive(STEPS.STEP_UNINSTALL, null, null, null, null),
    };
  } finally {
    libc().close(fd);
  }
}

/** Compiles every-thread.c, the first time that a transition needs it. */
export function loadHandler(): Handler {
  if (handler) return handler;
  const addresses = findAddresses();
  try {
    handler = compile(addresses);
    return handler;
  } catch (cause) {
    const message =
      "this change has to be made on each thread, which takes `cc` from bun:ffi, and that isn't available. " +
      "If `bun compile` built this program, build it with --no-aot. " +
      "Otherwise run Bun without --no-ffi-cc, --no-addons and --aot, and allow memfd_create.";
    throw unsupported(message, cause);
  }
}
