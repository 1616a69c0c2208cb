// spawnAs refuses a bad argument, or a process that couldn't keep its promise, before any change.
import { expect } from "bun:test";
import { join } from "node:path";
import { programs } from "../../support/command.ts";
import { all, rootTest } from "../../support/harness.ts";
import { withJobs } from "../../support/jobs.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const BAD_ARGUMENTS = [
  ['"root", ["true"]', /uid 0/],
  ['"0:5", ["true"]', /uid 0/],
  ['"app", "ls -l"', /Pass an array/],
  ['"app", []', /Begin the command/],
  ['"app", [""]', /Begin the command/],
  ['"app", ["-c", "id"]', /no "-" in front/],
  ['"app", ["echo", 5]', /Pass a string/],
  ['"app", ["echo", "a\\0"]', /no NUL/],
  ['"app", ["echo", "\\ud800"]', /lone surrogate/],
  ['"app", ["echo", { toString: () => "a" }]', /Pass a string/],
  ...[
    ["null", /Pass an object/],
    ["{ uid: 0 }", /"uid".*cwd, env/],
    ["{ groups: [] }", /"groups"/],
    ["Object.create({ onExit() {} })", /"onExit"/],
    ['{ cwd: "" }', /path of a folder/],
    ['{ cwd: new URL("file:///") }', /path of a folder/],
    ['{ env: "TOKEN=secret" }', /Pass an object/],
    ['{ env: ["TOKEN=secret"] }', /Pass an object/],
    ['{ env: new Map([["TOKEN", "secret"]]) }', /Pass an object/],
    ['{ env: { "TOKEN=secret": "" } }', /can't set "TOKEN="/],
    ['{ env: { "log.level": "secret" } }', /can't set "log.level"/],
    ['{ env: { "A;id": "secret" } }', /can't set/],
    ['{ env: { TOKEN: "secret\\0" } }', /"TOKEN" isn't text/],
    ['{ env: { TOKEN: Symbol("secret") } }', /"TOKEN" isn't text/],
    ['{ stdout: "/tmp/log" }', /open descriptor/],
    ['{ stdout: Bun.file("/tmp/log") }', /open descriptor/],
    ["{ stdin: new ReadableStream() }", /open descriptor/],
    ['{ stderr: "ipc" }', /open descriptor/],
    ["{ stdin: closed }", /open descriptor/],
    ['{ timeout: "5" }', /whole number/],
    ["{ timeout: 2 ** 31 }", /whole number/],
    ['{ killSignal: "kill" }', /such as "SIGKILL"/],
    ["{ killSignal: 0 }", /such as "SIGKILL"/],
    ["{ signal: new AbortController() }", /Pass an AbortSignal/],
    ["{ signal: new Proxy(AbortSignal.timeout(9), {}) }", /Pass an AbortSignal/],
  ].map(([options, message]) => [`"app", ["true"], ${options}`, message]),
];

rootTest("a bad argument is refused before any change, and no error shows a value", async () => {
  const body = `({ spawnAs }, { attempt, fs, sabotage }) => {
    sabotage("setgroups", "kill");
    const closed = fs.openSync("/", "r");
    fs.closeSync(closed);
    return [${BAD_ARGUMENTS.map(([args]) => `attempt(() => spawnAs(${args}))`)}];
  }`;
  const errors = await withJobs(body, null, { rests: false });
  expect(errors).toMatchObject(
    BAD_ARGUMENTS.map(([, pattern]) => ({
      code: "ERR_INVALID_ARGUMENT",
      message: expect.stringMatching(pattern),
    })),
  );
  expect(JSON.stringify(errors)).not.toContain("secret");
});

rootTest("Bun's own error for a value that is too long doesn't show it either", async () => {
  const body = ({ spawnAs }) => {
    try {
      spawnAs("app", ["true"], { env: { TOKEN: "hidden".toUpperCase().repeat(99_999) } });
    } catch (error) {
      return [error.code, Bun.inspect({ ...error, stack: error.stack }).includes("HIDDENHIDDEN")];
    }
  };
  expect(await withJobs(body)).toEqual(["E2BIG", false]);
});

rootTest("each argument is read once, and none of the caller's code runs in the scope", async () => {
  const body = async ({ spawnAs }, { caller }) => {
    const reads = [];
    const spied = (name, value) => ({
      get: () => reads.push([name, caller().uid]) && value,
      enumerable: true,
    });
    const inherited = Object.defineProperties(
      {},
      {
        cwd: spied("cwd", "/tmp"),
        stdout: spied("stdout", "pipe"),
        timeout: spied("timeout", 99_999),
        env: spied("env", Object.defineProperty({}, "A", spied("A", "a"))),
      },
    );
    const command = Object.defineProperty(["sh", "-c"], 2, spied("word", "echo $PWD $A"));
    Bun.spawn = () => reads.push(["Bun.spawn", caller().uid]);
    return [await spawnAs("app", command, Object.create(inherited)).stdout.text(), reads.sort()];
  };
  expect(await withJobs(body)).toEqual([
    "/tmp a\n",
    ["A", "cwd", "env", "stdout", "timeout", "word"].map((name) => [name, [7, 7, 0, 7]]),
  ]);
});

const nothing = () => {};
const securebits = (bits) => [...starts.root, "--securebits", bits];
const NOROOT = [
  ...securebits("+noroot"),
  "--inh-caps=+setuid,+setgid,+kill",
  "--ambient-caps=+setuid,+setgid,+kill",
];
const asSetpriv = (path) => starts.inside("-m", `mount --bind ${path} /usr/bin/setpriv`);

/** A /usr/bin that is a scratch overlay, from which setpriv has been removed. */
function withoutSetpriv() {
  const path = folder();
  const overlay = `lowerdir=/usr/bin,upperdir=${path}/upper,workdir=${path}/work`;
  const script = `mount -t tmpfs none ${path}; mkdir ${path}/upper ${path}/work
    mount -t overlay overlay -o ${overlay} /usr/bin; rm /usr/bin/setpriv`;
  return starts.inside("-m", script);
}

const likeBusyBox = () => join(programs({ setpriv: "#!/bin/sh\necho BusyBox >&2; exit 1" }), "setpriv");
const NEITHER = ["ERR_UNSUPPORTED", /neither root nor at rest.*restAs/];

for (const [name, start, prepare, code, message] of [
  ["another ordinary user", () => starts.user(), nothing, "EPERM", /is 1000:1000 with no privilege/],
  ["another gid", () => starts.user(2000, 5), nothing, "EPERM", /is 2000:5 with no privilege/],
  ["another uid", () => starts.user(5, 2000), nothing, "EPERM", /is 5:2000 with no privilege/],
  ["other groups", () => starts.user(2000), nothing, "EPERM", /resolveIdentity\(user, { groups: "keep" }/],
  ["capabilities without root", () => starts.ambient("kill"), nothing, ...NEITHER],
  ["the user with a capability", () => starts.holding(2000, "kill"), nothing, ...NEITHER],
  ["a temporary drop", () => starts.root, (library) => library.dropUidTemp(7), ...NEITHER],
  ["another filesystem uid", () => starts.root, (library) => library.setFsUid(7), ...NEITHER],
  ["an open scope", () => starts.root, (library) => library.actAs("app"), "ERR_SCOPE_CONFLICT", /outside it/],
  ["no CAP_KILL", () => starts.without("kill"), nothing, "EPERM", /--cap-add KILL/],
  ["no CAP_SETUID", () => starts.without("setuid"), nothing, "EPERM", /--cap-add SETUID/],
  ["noroot", () => NOROOT, nothing, "ERR_UNSUPPORTED", /securebit noroot.*SecureBits=/],
  ["keep_caps_locked", () => securebits("+keep_caps_locked"), nothing, "ERR_UNSUPPORTED", /keep_caps_locked/],
  ["no setpriv", withoutSetpriv, nothing, "ERR_UNSUPPORTED", /no setpriv.*apk add setpriv/],
  ["another setpriv", () => asSetpriv(likeBusyBox()), nothing, "ERR_UNSUPPORTED", /BusyBox.*apk add setpriv/],
]) {
  rootTest(`a job is refused with the cause: ${name}`, async () => {
    const body = `(library, witness) => {
      (${prepare})(library);
      return witness.around(() => library.spawnAs("app", ["true"]));
    }`;
    const { error, before, after } = await withJobs(body, null, { start: start(), rests: false });
    expect(error).toMatchObject({ code, message: expect.stringMatching(message), rolledBack: true });
    expect(after).toEqual(before);
  });
}

rootTest("with other groups than its account's, a process names itself as the refusal says", async () => {
  const body = async ({ resolveIdentity }, { job, parse }) =>
    parse(await job(resolveIdentity("app", { groups: "keep" }), ["cat", "/proc/self/status"]));
  const start = [...starts.user(2000).slice(0, 3), "--groups=27"];
  expect(await withJobs(body, null, { start, rests: false })).toMatchObject({ uid: all(2000), groups: [27] });
});

rootTest("a job is refused in a withFilesystemUser body, even the user's own, and in a Worker", async () => {
  const body = async (library, { attempt, worker }) => [
    library.withFilesystemUser("app", () => attempt(() => library.spawnAs("app", ["true"])).code),
    await (await worker())((library, { attempt }) => attempt(() => library.spawnAs("app", ["true"])).message),
  ];
  expect(await withJobs(body)).toEqual(["ERR_SCOPE_CONFLICT", expect.stringContaining("in a Worker")]);
});
