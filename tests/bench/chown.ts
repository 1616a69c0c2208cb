// chownTree beside chown -R and find, on 100,000 files in 100 folders, in turns.
import { mkdirSync, writeFileSync } from "node:fs";
import { chownTree } from "bun-privileges";
import { folder, removeStage } from "../support/stage.ts";
import { median, row } from "./report.ts";

const tree = folder();
for (let at = 0; at < 100_000; at++) {
  if (at < 100) mkdirSync(`${tree}/${at}`);
  writeFileSync(`${tree}/${at % 100}/${at}`, "");
}

const cases = [
  () => Bun.spawnSync(["chown", "-R", "6:6", tree]),
  () => chownTree(tree, "5:5"),
  () => Bun.spawnSync(["find", tree, "!", "-uid", "5"]),
  () => chownTree(tree, "5:5"),
];
const times = cases.map(() => []);
const memory = [];
for (let turn = 0; turn < 9; turn++) {
  for (const [at, body] of cases.entries()) {
    const start = performance.now();
    body();
    times[at].push(performance.now() - start);
  }
  memory.push(Math.round(process.memoryUsage.rss() / 1e6));
}
const [chown, change, find, check] = times.map(median);
row("chownTree against chown -R", change, chown, "ms");
row("chownTree with nothing to change, against find", check, find, "ms");
console.log(`resident memory after each turn: ${memory.join(", ")} MB`);
removeStage();
