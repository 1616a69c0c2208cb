// A server for many users: a scope after restAs beside one after a temporary drop, and a job beside a plain spawn through setpriv.
// Each way to rest has a process of its own, and they take turns.
import { spawnAs } from "bun-privileges";
import { run } from "../support/harness.ts";
import { removeStage } from "../support/stage.ts";
import { inTurns, row } from "./report.ts";

function timeScope(library, _, usesRestAs) {
  const identity = library.resolveIdentity("5:5");
  const scope = () => library.withFilesystemUser(identity, () => {});
  scope();
  if (usesRestAs) library.restAs("7:7");
  else [library.setGroups([]), library.dropGidTemp(7), library.dropUidTemp(7)];
  const times = Array.from({ length: 20_000 }, () => {
    const start = Bun.nanoseconds();
    scope();
    return (Bun.nanoseconds() - start) / 1000;
  });
  return times.slice(3000).sort((a, b) => a - b)[8500];
}

const milliseconds = (start) => async () => {
  const began = performance.now();
  const job = start();
  for await (const _ of job.stdout);
  if ((await job.exited) !== 0) throw new Error("The job failed.");
  return performance.now() - began;
};

const scopes = await inTurns(
  9,
  [true, false].map((way) => () => run([], timeScope, way)),
);
removeStage();
row("a scope after restAs, against dropUidTemp", ...scopes, "µs");

const SETPRIV = [
  "/usr/bin/setpriv",
  "--reuid=65534",
  "--regid=65534",
  "--groups=65534",
  "--inh-caps=-all",
  "--",
];
const MANY = Object.fromEntries(Array.from({ length: 1000 }, (_, at) => [`NAME_${at}`, "value"]));

for (const [name, turns, command, env] of [
  ["spawnAs of true", 1000, ["/bin/true"], {}],
  ["spawnAs with 1,000 variables", 200, ["/bin/true"], MANY],
  ["spawnAs with 300 MB of output", 9, ["/usr/bin/head", "-c", "300000000", "/dev/zero"], {}],
]) {
  const starts = [
    () => spawnAs("nobody", command, { env }),
    () => Bun.spawn([...SETPRIV, ...command], { env }),
  ];
  row(name, ...(await inTurns(turns, starts.map(milliseconds))), "ms");
}
