// Requests per second of the example file server, with and without withFilesystemUser, by wrk on loopback, in turns.
import { exec, spawn, watch } from "../support/harness.ts";
import { read } from "../support/samples.ts";
import { folder, removeStage } from "../support/stage.ts";
import { median, row } from "./report.ts";

const source = read("docs/examples/file-server.ts");
const without = source.replace("withFilesystemUser(identity, body)", "body()");
if (without === source) throw new Error("The example has changed.");
const cwd = folder({ "with.ts": source, "without.ts": without, page: "x".repeat(4096) });

const children = ["with.ts", "without.ts"].map((main) =>
  spawn(["bun", main, cwd, "5:5"], { cwd, env: { PORT: "0" }, timeout: 120_000 }),
);
try {
  const servers = await Promise.all(
    children.map((child) => watch(child.stdout)(/: (\S+)\nlistening on (\S+)\n/)),
  );
  const rates = [[], []];
  for (let turn = 0; turn < 7; turn++) {
    for (const [at, [, token, url]] of servers.entries()) {
      const { stdout } = await exec([
        "wrk",
        "-t1",
        "-c16",
        "-d3s",
        "-H",
        `Authorization: Bearer ${token}`,
        `${url}page`,
      ]);
      if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(stdout);
      rates[at].push(Number(/Requests\/sec: *(\S+)/.exec(stdout)[1]));
    }
  }
  row("the file server, with against without", ...rates.map(median), "req/s");
} finally {
  for (const child of children) child.kill("SIGKILL");
  removeStage();
}
