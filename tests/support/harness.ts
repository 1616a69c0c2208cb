// Each transition runs in a child process of its own.
// A test's body gets two objects: `library` is the package, and `witness` looks at the process without using the package.
import { test } from "bun:test";
import { join } from "node:path";
import { folder, stage } from "./stage.ts";
import * as starts from "./starts.ts";

const isRoot = process.getuid() === 0;
const canIsolate =
  isRoot && Bun.spawnSync(["sh", "-c", "unshare -mn setpriv --reuid=1000 unshare -Ur true"]).success;
if (!canIsolate) {
  const reason =
    "Tests that change identity need root, setpriv, and unshare with mount, network and user namespaces.";
  if (isRoot && process.env.CI) throw new Error(reason);
  console.warn(`${reason} They are skipped.`);
}

export const anyTest = (name, body, timeout = 60_000) => test(name, body, timeout);
export const rootTest = (name, body, timeout = 60_000) => test.skipIf(!canIsolate)(name, body, timeout);

/** An ordinary user, whoever runs the suite. */
export const ordinary = canIsolate ? starts.user() : [];

export function spawn(command, { env, ...options } = {}) {
  const base = {
    PATH: `${stage()}:/usr/sbin:/usr/bin:/sbin:/bin`,
    HOME: "/root",
    USER: "root",
    LOGNAME: "root",
  };
  return Bun.spawn(command, {
    cwd: stage(),
    env: { ...base, NO_COLOR: "1", BUN_RUNTIME_TRANSPILER_CACHE_PATH: "0", ...env },
    stdout: "pipe",
    stderr: "pipe",
    timeout: 50_000,
    killSignal: "SIGKILL",
    ...options,
  });
}

export async function exec(command, options) {
  const child = spawn(command, options);
  const [stdout, stderr, status] = await Promise.all([
    child.stdout.text(),
    child.stderr.text(),
    child.exited,
  ]);
  return { stdout, stderr, status, output: stdout + stderr };
}

/** Returns a function that reads `stream` up to the next match of a pattern. */
export function watch(stream) {
  const reader = stream.getReader();
  let text = "";
  return async (pattern) => {
    for (;;) {
      const match = pattern.exec(text);
      if (match) {
        text = text.slice(match.index + match[0].length);
        return match;
      }
      const { value, done } = await reader.read();
      if (done) throw new Error(`The output ended before ${pattern}:\n${text}`);
      text += Buffer.from(value);
    }
  };
}

/** A script that calls `body(library, witness, argument)` and prints the result. `body` can close over nothing. */
export function script(body, argument) {
  const source = `
    import * as library from "bun-privileges";
    import * as witness from "../support/witness.ts";
    // Bun 1.4.0 has no such flag, so there the kernel takes the compiler's source away.
    if (process.env.NO_CC && Bun.version === "1.4.0") witness.sabotage("memfd_create", 1);
    const result = await (${body})(library, witness, ${JSON.stringify(argument)});
    await new Promise((resolve) => process.stdout.write(JSON.stringify({ result }) + "\\n", resolve));
    process.exit(0);`;
  return join(folder({ "main.js": source }), "main.js");
}

/** Runs `body` in a child that starts with the prefix `start`, and returns its result. */
export async function run(start, body, argument, { flags = [], bun = [stage("bun")], ...options } = {}) {
  if (flags.includes("--no-ffi-cc")) options.env = { ...options.env, NO_CC: "1" };
  const { stdout, status, output } = await exec(
    [...start, ...bun, ...flags, script(body, argument)],
    options,
  );
  if (status !== 0) throw new Error(`The child exited with ${status}:\n${output}`);
  return JSON.parse(stdout).result;
}

/** Like `run`, for a test that looks at a failed drop's error, which would end the child: every drop in `body` gets `exitOnFailure: false`. */
export const runThrowing = (start, body, ...rest) =>
  run(
    start,
    `(library, witness, argument) => (${body})(witness.throwing(library), witness, argument)`,
    ...rest,
  );

/** Bun for arm64, under qemu-user. */
export const emulatedBun = () => [
  "qemu-aarch64-static",
  "-L",
  "/usr/aarch64-linux-gnu",
  `${process.env.PLATFORMS}/arm64/bun`,
];

export const all = (id) => [id, id, id, id];

/** What /proc shows of a thread with these IDs and no capability. */
export const bare = (uid, gid = uid, groups = [gid]) => ({
  uid: all(uid),
  gid: all(gid),
  groups,
  ...{ eff: "0", prm: "0", inh: "0", amb: "0" },
});

/** The same after restAs, from a root that has CAP_KILL and CAP_NET_BIND_SERVICE. */
export const resting = (uid, groups = [uid]) => ({
  uid: [uid, uid, 0, uid],
  gid: all(uid),
  groups,
  ...{ eff: "420", inh: "0", amb: "0" },
});
