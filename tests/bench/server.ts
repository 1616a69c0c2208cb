// Requests per second of the example file server, by wrk on loopback, in turns.
// Its peers are the same server without withFilesystemUser, and one that answers with Bun.file and checks nothing.
import { exec, spawn, watch } from "../support/harness.ts";
import { read } from "../support/samples.ts";
import { folder, removeStage } from "../support/stage.ts";
import { inTurns, row } from "./report.ts";

const source = read("docs/examples/file-server.ts");
const without = source.replace("withFilesystemUser(identity, body)", "body()");
if (without === source) throw new Error("The example has changed.");
const plain = `const routes = { "/:name": ({ params }) => new Response(Bun.file(params.name)) };
  console.log("token: none\\nlistening on " + Bun.serve({ hostname: "127.0.0.1", port: 0, routes }).url);`;

const SERVERS = { "with.ts": source, "without.ts": without, "plain.ts": plain };
const FILES = { "4KiB": "x".repeat(4096), "3MB": "x".repeat(3e6) };
const cwd = folder({ ...SERVERS, ...FILES });

async function rateOf([, token, url], name) {
  const { stdout } = await exec([
    "wrk",
    "-t1",
    "-c16",
    "-d3s",
    "-H",
    `Authorization: Bearer ${token}`,
    url + name,
  ]);
  if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(stdout);
  return Number(/Requests\/sec: *(\S+)/.exec(stdout)[1]);
}

const children = Object.keys(SERVERS).map((main) =>
  spawn(["bun", main, cwd, "5:5"], { cwd, env: { PORT: "0" }, timeout: 300_000 }),
);
try {
  const servers = await Promise.all(
    children.map((child) => watch(child.stdout)(/: (\S+)\nlistening on (\S+)\n/)),
  );
  for (const name of Object.keys(FILES)) {
    const [ours, unscoped, peer] = await inTurns(
      7,
      servers.map((server) => () => rateOf(server, name)),
    );
    row(`${name}, against no scope`, ours, unscoped, "req/s");
    row(`${name}, against Bun.file`, ours, peer, "req/s");
  }
} finally {
  for (const child of children) child.kill("SIGKILL");
  removeStage();
}
