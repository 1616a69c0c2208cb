// The recipe that drops in a preload, in front of each plain form of a server.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../../support/harness.ts";
import { childrenOf, states } from "../../support/proc.ts";
import { samples } from "../../support/samples.ts";
import { APP, answers, eventually, HEIR, serving } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const [DROP] = samples("docs/servers.md", "ts", "In a preload");
const BINDER = { ...APP, eff: "400", prm: "400", nnp: true };
const env = { PORT: "80" };
const PRELOADED = ["bun", "--preload", "./preload.ts", "server.js"];

const HELLO = 'fetch: () => new Response("hello")';
const DEFAULT = `export default { ${HELLO} };`;
const HTTP = 'require("node:http").createServer((_, response) => response.end("hello")).listen(80)';
const WHO = 'module.exports = process.getuid() ? "hello" : "root";';
const COMMONJS = 'import text from "./who.cjs"; export default { fetch: () => new Response(text) };';

const app = (server, drop = DROP) => folder({ "preload.ts": drop, "server.js": server, "who.cjs": WHO });

for (const [name, server] of Object.entries({
  "export default": DEFAULT,
  "Bun.serve": `Bun.serve({ ${HELLO} });`,
  "node:http, in CommonJS": `${HTTP}; module.exports = {};`,
  "a start-up function that nobody awaits": `Bun.sleep(100).then(() => ${HTTP});`,
  "a CommonJS import": COMMONJS,
  "a Worker": `if (Bun.isMainThread) new Worker(import.meta.url); else Bun.serve({ ${HELLO} });`,
  "a Worker of node:worker_threads": `if (Bun.isMainThread) new (require("node:worker_threads").Worker)(__filename); else ${HTTP};`,
})) {
  rootTest(`${name} answers as the user, and doesn't start without the account`, async () => {
    await serving({ cwd: app(server), env }, PRELOADED, (pid, ask) => answers(pid, ask, BINDER));
    const cwd = app(`console.log("started"); ${server}`, DROP.replace('"app"', '"ghost"'));
    expect(await exec([...starts.network(), ...PRELOADED], { cwd, env })).toMatchObject({
      status: 1,
      stdout: "",
    });
  });
}

rootTest("a server that knows when it has bound gives the capability up", () => {
  const server = `import { dropCapabilities, isPrivileged } from "bun-privileges";
    ${HTTP}.on("listening", () => { if (isPrivileged()) dropCapabilities(); });`;
  return serving({ cwd: app(server), env }, PRELOADED, (pid, ask) => answers(pid, ask, APP));
});

rootTest("a hot reload works", () => {
  const cwd = app(DEFAULT);
  return serving({ cwd, env }, PRELOADED.toSpliced(1, 0, "--hot"), async (pid, ask) => {
    await answers(pid, ask, BINDER);
    await Bun.write(join(cwd, "server.js"), DEFAULT.replace("hello", "again"));
    await answers(pid, ask, BINDER, "again");
  });
});

rootTest("a forked child is the user, with no capability", () => {
  const server = `if (process.send) setInterval(() => {}, 1000), process.send("up");
    else require("node:child_process").fork(__filename).on("message", () => ${HTTP});`;
  return serving({ cwd: app(server), env }, PRELOADED, async (pid, ask) => {
    await answers(pid, ask, BINDER);
    expect(childrenOf(pid).map((child) => states(child))).toMatchObject([[APP]]);
  });
});

rootTest("with inheritCapabilities, a cluster's workers and their replacements bind", () => {
  const server = `const cluster = require("node:cluster");
    if (cluster.isPrimary) cluster.on("exit", () => cluster.fork()), cluster.fork(), cluster.fork(); else ${HTTP};`;
  const cwd = app(server, DROP.replace("noNewPrivs", "inheritCapabilities: true, noNewPrivs"));
  return serving({ cwd, env }, PRELOADED, async (pid, ask) => {
    const ready = async (old) => {
      const workers = childrenOf(pid).filter((worker) => !old.includes(worker));
      const heir = [{ ...APP, ...HEIR }];
      expect(workers.map((worker) => states(worker))).toMatchObject([heir, heir]);
      expect(await ask()).toBe("hello");
      return workers;
    };
    const first = await eventually(() => ready([]));
    for (const worker of first) process.kill(worker, "SIGKILL");
    await eventually(() => ready(first));
  });
});

rootTest("an import in the first line comes first in a compiled binary, and not otherwise", async () => {
  const cwd = app(`import "./preload.ts"; ${COMMONJS}`);
  await serving({ cwd, env }, ["bun", "server.js"], (pid, ask) => answers(pid, ask, BINDER, "root"));
  await exec(["bun", "build", "--compile", "server.js", "--outfile=out/bun"], { cwd });
  await serving({ cwd, env }, ["./out/bun"], (pid, ask) => answers(pid, ask, BINDER));
});

rootTest("before a script's name, the flag isn't passed on", async () => {
  const cwd = app("console.log(process.getuid())");
  await Bun.write(join(cwd, "package.json"), '{ "scripts": { "start": "bun server.js" } }');
  expect((await exec([...starts.accounts(), ...PRELOADED.with(3, "start")], { cwd })).stdout).toBe("0\n");
});

rootTest("in a home of mode 0700, only that home's user can load the app", async () => {
  const home = folder({ "app/preload.ts": DROP, "app/server.js": DEFAULT });
  const cwd = join(home, "app");
  chmodSync(home, 0o700);
  chownSync(home, 2000, 2000);
  await serving({ cwd, env }, PRELOADED, (pid, ask) => answers(pid, ask, BINDER));
  chownSync(home, 7, 7);
  expect((await exec([...starts.accounts(), ...starts.network(), ...PRELOADED], { cwd, env })).status).toBe(
    1,
  );
});
