// A failed drop ends a process that is still privileged, before any code can catch the error.
import { expect } from "bun:test";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { anyTest, exec, ordinary, rootTest, spawn } from "../../support/harness.ts";
import { eventually } from "../../support/serving.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const PRELUDE = `
  import { dropCapabilities, dropPrivileges, dropUidPerm } from "bun-privileges";
  const drop = (options) => dropPrivileges("no such user", options);
  const caught = (body) => { try { body(); } catch {} };
  const goOn = () => setTimeout(() => { console.log("alive as", process.getuid()); process.exit(7); }, 50);`;
const SERVE = 'Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => new Response("") });';
const HANDLERS = 'process.on("uncaughtException", () => {}).on("unhandledRejection", () => {});';
const UNKNOWN = 'CredentialError: No user is named "no such user"';
const WHY = "the process is still privileged";

const outcome = (code, { start = starts.root, flags = [], env } = {}) =>
  exec([...start, "bun", ...flags, join(folder({ "main.ts": PRELUDE + code }), "main.ts")], {
    env,
    timeout: 20_000,
  });

const STOPPED = { status: 1, stdout: "", stderr: expect.stringContaining(WHY) };
const aliveAs = (uid) => ({ status: 7, output: `alive as ${uid}\n` });

for (const [where, code] of [
  ["uncaught at top level", "drop();"],
  ["uncaught in a callback", "setTimeout(drop);"],
  ["uncaught in an async function", "(async () => { await 0; drop(); })();"],
  ["caught at top level", "caught(drop);"],
  ["caught in a callback", "setTimeout(() => caught(drop));"],
  ["wrapped in another error", 'try { drop(); } catch { throw new Error("wrapper"); }'],
]) {
  for (const [under, flags, handlers] of [
    ["nothing", [], ""],
    ["--hot", ["--hot"], ""],
    ["--watch", ["--watch"], ""],
    ["--unhandled-rejections=none", ["--unhandled-rejections=none"], ""],
    ["catch-all handlers", [], `${HANDLERS} process.on("exit", () => { process.exitCode = 0; });`],
  ]) {
    rootTest(`a failure ${where} exits with 1 under ${under}, and is printed once`, async () => {
      const { status, stderr } = await outcome(SERVE + handlers + code, { flags });
      expect([status, stderr.split(UNKNOWN).length - 1]).toEqual([1, 1]);
    });
  }
}

for (const [kind, start] of [
  ["a Worker", "new Worker(import.meta.url).onerror = () => {}"],
  [
    "a node:worker_threads Worker",
    'new (require("node:worker_threads").Worker)(import.meta.path).on("error", () => {})',
  ],
]) {
  // A process that lives on ends by itself, or the time limit's SIGKILL would pass for the library's.
  const inWorker = (code) =>
    `${SERVE} if (Bun.isMainThread) { ${start}; setTimeout(process.exit, 15_000, 7); } else { ${code} }`;
  for (const code of ["drop()", "caught(drop); process.exit(0);"]) {
    rootTest(`${code} in ${kind} ends the whole process, and says why`, async () => {
      const stderr = expect.stringMatching(new RegExp(`^${UNKNOWN}.*ERR_UNKNOWN_USER.*${WHY}`, "s"));
      expect(await outcome(inWorker(code))).toMatchObject({ ...STOPPED, stderr });
    });
  }

  rootTest(`without the JIT, a failure in ${kind} kills the process`, async () => {
    const env = { BUN_JSC_useJIT: "0" };
    expect(await outcome(inWorker("caught(drop)"), { env })).toMatchObject({ ...STOPPED, status: 137 });
  });
}

for (const [code, start] of [
  ["caught(dropCapabilities)"],
  ['caught(() => dropUidPerm("no such user"))'],
  ['caught(() => dropPrivileges("5:5", { typo: true }))'],
  ['caught(() => dropPrivileges("5:5", null))'],
  ['caught(() => dropPrivileges("5:5", { exitOnFailure: 0 }))'],
  ["caught(() => dropUidPerm(5, { exitOnFailure: 0 }))"],
  ['try { drop(); } catch { dropPrivileges("5:5"); }'],
  ["caught(drop)", starts.holding(7, "net_bind_service")],
  ["process.exit = () => {}; caught(drop)"],
  ["process.exit = console.error = () => { throw new Error(); }; caught(drop)"],
  ["process.reallyExit = () => {}; caught(drop)"],
  ["const { reallyExit } = process; process.reallyExit = () => reallyExit(0); caught(drop)"],
  ['process.exit = () => {}; process.on("exit", () => { process.exitCode = 0; }); caught(drop)'],
  ["Error.stackTraceLimit = 0; caught(drop)"],
]) {
  rootTest(`${code} ends the process ${start ? "of a user with a capability" : ""}`, async () => {
    expect(await outcome(`${code}; console.log("went on"); goOn();`, { start })).toMatchObject(STOPPED);
  });
}

for (const [name, env] of [
  ["with the JIT", {}],
  ["without the JIT", { BUN_JSC_useJIT: "0" }],
]) {
  rootTest(
    `${name}, no code runs after the call: no catch, no finally and nothing that was queued`,
    async () => {
      const cwd = folder();
      const code = `const mark = () => require("node:fs").writeFileSync("${cwd}/ran", "");
      queueMicrotask(mark); process.nextTick(mark); setImmediate(mark);
      try { drop(); } catch { mark(); } finally { mark(); }`;
      expect(await outcome(code, { env })).toMatchObject(STOPPED);
      expect(readdirSync(cwd)).toEqual([]);
    },
  );

  for (const action of [
    "process.exitCode = 0",
    "process.exit(0)",
    "process.reallyExit(0)",
    "throw 0",
    "drop()",
  ]) {
    rootTest(`${name}, an exit listener runs, and can't change the status by ${action}`, async () => {
      const code = `${HANDLERS} process.on("exit", (status) => { console.log(status); ${action}; }); caught(drop);`;
      expect(await outcome(code, { env })).toMatchObject({ ...STOPPED, stdout: "1\n" });
    });
  }
}

for (const stub of [
  "() => {}",
  "undefined",
  "function reallyExit() { real(0); }",
  "real.bind(process, 0)",
  "new Proxy(real, { apply: () => real(0) })",
]) {
  rootTest(`the status is 1 if reallyExit was replaced before the import, by ${stub}`, async () => {
    const cwd = folder({ "stub.js": `const real = process.reallyExit; process.reallyExit = ${stub};` });
    const flags = ["--preload", join(cwd, "stub.js")];
    expect(await outcome("caught(drop); goOn();", { flags })).toMatchObject(STOPPED);
  });
}

for (const [name, prelude] of [
  ["", ""],
  [", although a package has wrapped reallyExit", "process.reallyExit = () => {};"],
]) {
  rootTest(`Bun's own exit flushes a FileSink${name}`, async () => {
    const log = join(folder(), "log");
    const code = `${prelude} Bun.file("${log}").writer().write("last line"); caught(drop);`;
    expect(await outcome(code)).toMatchObject(STOPPED);
    expect(readFileSync(log, "utf8")).toBe("last line");
  });
}

rootTest("Bun's own exit resets a raw terminal", async () => {
  const cwd = folder({ "main.ts": `${PRELUDE} process.stdin.setRawMode(true); caught(drop);` });
  const script = "stty -g > before; bun main.ts; echo $? > status; stty -g > after";
  await spawn(["sh", "-c", script], { cwd, terminal: {}, stdout: undefined, stderr: undefined }).exited;
  const [before, status, after] = ["before", "status", "after"].map((name) =>
    readFileSync(join(cwd, name), "utf8"),
  );
  expect([before, status, after]).toEqual([expect.stringContaining(":"), "1\n", before]);
});

rootTest("Bun's own exit ends root's grandchild under --no-orphans", async () => {
  const code = `const child = Bun.spawn(["sh", "-c", "sleep 40 > /dev/null & echo $!; wait"], { stderr: "ignore" });
    await Bun.write(Bun.stdout, (await child.stdout.getReader().read()).value); caught(drop);`;
  const { stdout, status } = await outcome(code, { flags: ["--no-orphans"] });
  expect([stdout, status]).toEqual([expect.stringMatching(/^\d+\n$/), 1]);
  // A process that has ended, even if nobody has reaped it, has no program.
  await eventually(() => expect(existsSync(`/proc/${Number(stdout)}/exe`)).toBe(false));
});

for (const redirection of ["2>&-", "2> /dev/full"]) {
  rootTest(`the process ends although the message can't be written, with ${redirection}`, async () => {
    const start = starts.inShell(`exec ${redirection}`);
    expect(await outcome("caught(drop); goOn();", { start })).toMatchObject({ status: 1, output: "" });
  });
}

rootTest("the message needs no free descriptor", async () => {
  const code = 'caught(() => { for (;;) require("node:fs").openSync("/dev/null"); }); caught(drop); goOn();';
  expect(await outcome(code, { start: ["prlimit", "--nofile=64"] })).toMatchObject(STOPPED);
});

rootTest("a failure that left another thread as root ends the process", async () => {
  const code = `import { startForeignThread } from "${stage("support/kernel.ts")}";
    process.on("exit", () => console.log("uid", process.getuid()));
    await startForeignThread(); caught(() => dropPrivileges("5:5")); goOn();`;
  expect(await outcome(code)).toMatchObject({ ...STOPPED, stdout: "uid 5\n" });
});

for (const [code, expected] of [
  [
    'try { drop({ exitOnFailure: false }); } catch { await Bun.sleep(1); dropPrivileges("5:5"); }',
    aliveAs(5),
  ],
  ["caught(() => drop({ exitOnFailure: false }));", aliveAs(0)],
  ["caught(() => dropCapabilities({ exitOnFailure: false }));", aliveAs(0)],
  ['caught(() => dropUidPerm("no such user", { exitOnFailure: false }));', aliveAs(0)],
  ['dropPrivileges("5:5"); caught(drop);', aliveAs(5)],
  ["try { drop({ exitOnFailure: false }); } catch { process.exit(3); }", { status: 3, output: "" }],
]) {
  rootTest(`the caller has the last word in: ${code}`, async () => {
    expect(await outcome(`${code} goOn();`)).toMatchObject(expected);
  });
}

anyTest("without privilege, a caught failure leaves other errors to their usual handling", async () => {
  const code = 'caught(drop); Promise.reject(new Error("unrelated")); goOn();';
  expect((await outcome(HANDLERS + code, { start: ordinary })).status).toBe(7);
  expect(await outcome(code, { start: ordinary })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("unrelated"),
  });
});

// The client has sent all its requests before the server's event loop first turns.
const CLIENT = `const sockets = await Promise.all(Array.from({ length: 20 }, () => Bun.connect({
    hostname: "127.0.0.1", port: Number(process.argv[1]),
    socket: { data: () => console.log("answered"), close: () => --open || process.exit(0) } })));
  var open = sockets.length;
  for (const socket of sockets) socket.write("GET / HTTP/1.0\\r\\n\\r\\n");
  await Bun.write("sent", "");`;

for (const [where, inHandler, afterwards] of [
  ["at top level", "", "caught(drop);"],
  ["in an immediate", "", "setImmediate(() => caught(drop));"],
  ["in a request's handler", "caught(drop);", ""],
]) {
  rootTest(`no waiting request is answered after a failure ${where}`, async () => {
    const cwd = folder();
    const code = `const { port } = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch() { ${inHandler} return new Response(""); } });
      Bun.spawn(["bun", "-e", ${JSON.stringify(CLIENT)}, String(port)], { cwd: "${cwd}", stdout: "inherit" });
      while (!require("node:fs").existsSync("${cwd}/sent")) Bun.sleepSync(5);
      ${afterwards}`;
    expect(await outcome(code)).toMatchObject(STOPPED);
  });
}
