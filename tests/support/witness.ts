// What a test's child process gets as its second argument.
import * as fs from "node:fs";
import { flags } from "./kernel.ts";
import { flat, parse, states } from "./proc.ts";

export * as variables from "bun-privileges/ids";
export { ids } from "bun-privileges/ids";
export * from "./kernel.ts";
export * from "./proc.ts";
export { fs };

export function describe(error) {
  const { name, code, message, syscall, errno, rolledBack, credentials, cause } = error;
  return {
    name,
    code,
    message,
    syscall,
    errno,
    rolledBack,
    credentials: credentials && flat(credentials),
    cause: cause?.message,
  };
}

/** The error that `body` throws or rejects with, as data, or else `{ code: "ok" }`. */
export function attempt(body) {
  try {
    const result = body();
    return result instanceof Promise ? result.then(() => ({ code: "ok" }), describe) : { code: "ok" };
  } catch (error) {
    return describe(error);
  }
}

/** The library, with drops that only throw. */
export function throwing(library) {
  const only = { exitOnFailure: false };
  return {
    ...library,
    dropPrivileges: (user, options) => library.dropPrivileges(user, { ...options, ...only }),
    dropCapabilities: (options) => library.dropCapabilities({ ...options, ...only }),
    restAs: (user, options) => library.restAs(user, { ...options, ...only }),
    dropUidPerm: (user, options) => library.dropUidPerm(user, { ...options, ...only }),
  };
}

export const everything = () => ({ states: states(), ...flags() });

/** Tries `body`, and reports the error with the state before and after. */
export function around(body) {
  const before = everything();
  return { error: attempt(body), before, after: everything() };
}

/** Starts a Worker. The function returned runs `body(library, witness, argument)` there. */
export async function worker() {
  const thread = new Worker(new URL("./worker.ts", import.meta.url));
  const call = (body, argument) =>
    new Promise((resolve, reject) => {
      thread.onmessage = ({ data }) => resolve(data);
      thread.onerror = reject;
      thread.postMessage([`${body}`, argument]);
    });
  await call(() => 0);
  return call;
}

/** Keeps two Workers allocating, and the thread pool reading. Gives the Workers, which rest while `resting` is set in them. */
export async function busy() {
  const workers = [await worker(), await worker()];
  for (const call of workers) {
    await call(() => {
      setInterval(() => {
        if (!globalThis.resting) globalThis.junk = Array.from({ length: 20_000 }, (_, at) => ({ at }));
      });
    });
  }
  // Returning the promise would chain each read to the next, and keep them all in memory.
  const read = () => void fs.promises.readFile(import.meta.path).then(read);
  for (let reader = 0; reader < 4; reader++) read();
  await Bun.sleep(20);
  return workers;
}

/** The state of a child process. The shell would go back to the real uid if it could. */
export const child = () => parse(Bun.spawnSync(["sh", "-c", "cat /proc/self/status"]).stdout.toString());

export const descriptors = () => fs.readdirSync("/proc/self/fd").length;

/** The outcome of each way that Bun has to use a file. */
export async function access(path, inWorker) {
  const code = async (body) => (await attempt(body)).code;
  const shell = await Bun.$`echo x >> ${path}`.quiet().nothrow();
  return {
    sync: await code(() => fs.readFileSync(path)),
    promises: await code(() => fs.promises.readFile(path)),
    file: await code(() => Bun.file(path).text()),
    write: await code(() => Bun.write(path, "x".repeat(1 << 20))),
    shell: /permission denied/i.test(shell.stderr) ? "EACCES" : shell.exitCode || "ok",
    worker: await inWorker(
      (_, witness, path) => witness.attempt(() => witness.fs.readFileSync(path)).code,
      path,
    ),
  };
}
