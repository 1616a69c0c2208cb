// chownTree beside chown -R, in turns, on one folder of N and of 10N files: quiet, with a live writer, and in an image's layer.
import { writeFileSync } from "node:fs";
import { $ } from "bun";
import { chownTree } from "bun-privileges";
import { folder, removeStage } from "../support/stage.ts";
import { median, row } from "./report.ts";

if (!process.argv.includes("--inside")) {
  const command = ["unshare", "-m", process.execPath, import.meta.path, "--inside"];
  process.exit(Bun.spawnSync(command, { stdout: "inherit", stderr: "inherit" }).exitCode);
}

// Each gives the tree for one turn, and a function that ends the turn.
const KINDS = {
  "one large folder": (tree) => [tree, () => {}],
  "a busy folder": (tree) => {
    const write = `for (const fs = require("node:fs"); ; Bun.sleepSync(1)) fs.writeFileSync("new", ""), fs.unlinkSync("new");`;
    const writer = Bun.spawn([process.execPath, "-e", write], { cwd: tree });
    return [tree, () => writer.kill() ?? writer.exited];
  },
  "an overlay's lower layer": async (tree) => {
    const cwd = folder();
    await $`mkdir upper work top && mount -t overlay -o lowerdir=${tree},upperdir=upper,workdir=work none top`.cwd(
      cwd,
    );
    return [`${cwd}/top`, () => $`umount top && rm -r upper work`.cwd(cwd)];
  },
};
const CASES = [(tree) => chownTree(tree, "5:5"), (tree) => Bun.spawnSync(["chown", "-R", "6:6", tree])];

const least = Number(process.env.FILES ?? 5000);
for (const count of [least, 10 * least]) {
  const files = folder();
  for (let at = 0; at < count; at++) writeFileSync(`${files}/${at}`, "");
  for (const [name, begin] of Object.entries(KINDS)) {
    const times = CASES.map(() => []);
    for (let turn = 0; turn < Number(process.env.TURNS ?? 3); turn++) {
      for (const [at, body] of CASES.entries()) {
        const [tree, end] = await begin(files);
        await Bun.sleep(100);
        const start = performance.now();
        body(tree);
        times[at].push(performance.now() - start);
        await end();
      }
    }
    row(`${name}, ${count} files`, ...times.map(median), "ms");
  }
}
removeStage();
