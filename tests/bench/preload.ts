// What the preload adds to a run, and to each file under --isolate, by hyperfine.
import { readFileSync } from "node:fs";
import { project } from "../support/project.ts";
import { removeStage, stage } from "../support/stage.ts";
import { median } from "./report.ts";

const files = Object.fromEntries(
  Array.from({ length: 21 }, (_, at) => [`own-${at}.test.ts`, 'test("a", () => {});']),
);
const commands = ["./own-0.test.ts", "--isolate own"].flatMap((args) =>
  ["", "--preload bun-privileges/preload"].map((preload) => `${stage("bun")} test ${preload} ${args}`),
);
for (const owner of [undefined, "4321:77"]) {
  const { cwd } = project("ordinary", { preload: false, owner, files });
  const times = commands.map(() => []);
  for (let turn = 0; turn < 6; turn++) {
    const { success, stderr } = Bun.spawnSync(
      ["hyperfine", "-N", "--warmup=1", "--runs=5", "--export-json=times.json", ...commands],
      { cwd },
    );
    if (!success) throw new Error(`${stderr}`);
    for (const [at, result] of JSON.parse(readFileSync(`${cwd}/times.json`, "utf8")).results.entries())
      times[at].push(...result.times);
  }
  const [one, oneWith, all, allWith] = times.map((seconds) => median(seconds) * 1000);
  const perFile = (allWith - all - (oneWith - one)) / 20;
  console.log(
    `the preload in a checkout of ${owner ?? "root"}: ${(oneWith - one).toFixed(1)} ms a run, ${perFile.toFixed(1)} ms a file`,
  );
}
removeStage();
