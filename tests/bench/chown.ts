// chownTree beside chown -R and find, in turns, on 100,000 files or as many as FILES says, 1,000 to a folder.
import { mkdirSync, writeFileSync } from "node:fs";
import { chownTree } from "bun-privileges";
import { folder, removeStage, stage } from "../support/stage.ts";
import { median, row } from "./report.ts";

const count = Number(process.env.FILES ?? 100_000);
const folders = count / 1000;
const tree = folder();
for (let at = 0; at < count; at++) {
  if (at < folders) mkdirSync(`${tree}/${at}`);
  writeFileSync(`${tree}/${at % folders}/${at}`, "");
}

const cases = [
  () => Bun.spawnSync(["chown", "-R", "6:6", tree]),
  () => chownTree(tree, "5:5"),
  () => Bun.spawnSync(["find", tree, "!", "-uid", "5"]),
  () => chownTree(tree, "5:5"),
];
const times = cases.map(() => []);
for (let turn = 0; turn < Number(process.env.TURNS ?? 9); turn++) {
  for (const [at, body] of cases.entries()) {
    const start = performance.now();
    body();
    times[at].push(performance.now() - start);
  }
}
const [chown, change, find, check] = times.map(median);
row("chownTree against chown -R", change, chown, "ms");
row("chownTree with nothing to change, against find", check, find, "ms");

const walk = `require("bun-privileges").chownTree("${tree}", "7:7");
  console.log("peak memory of one walk:", /VmHWM:\\s*(.*)/.exec(await Bun.file("/proc/self/status").text())?.[1]);`;
Bun.spawnSync([process.execPath, "-e", walk], { cwd: stage(), stdout: "inherit" });
removeStage();
