// Whole processes, by hyperfine, in turns.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { checkout, folder, removeStage, stage } from "../support/stage.ts";
import { median, row } from "./report.ts";

// The least that any library can cost: one import, one lookup, three calls and no check.
const UNCHECKED = `
  import { dlopen } from "bun:ffi";
  const ids = { args: ["u32", "u32", "u32"], returns: "i32" };
  const libc = dlopen("libc.so.6", {
    getgrouplist: { args: ["ptr", "u32", "ptr", "ptr"], returns: "i32" },
    setgroups: { args: ["usize", "ptr"], returns: "i32" },
    setresgid: ids,
    setresuid: ids,
  }).symbols;
  const [groups, count, id] = [new Uint32Array(64), Int32Array.of(64), 65534];
  libc.getgrouplist(Buffer.from("nobody\\0"), id, groups, count);
  libc.setgroups(count[0], groups);
  libc.setresgid(id, id, id);
  libc.setresuid(id, id, id);`;

const cwd = folder({
  "empty.ts": "",
  "drop.ts": 'import { dropPrivileges } from "bun-privileges"; dropPrivileges("nobody");',
  "source.ts": `import { dropPrivileges } from "${checkout}/src/index.ts"; dropPrivileges("nobody");`,
  "import.ts": 'import "bun-privileges";',
  "unchecked.ts": 'import "./module.ts";',
  "module.ts": UNCHECKED,
});
const bun = stage("bun");
Bun.spawnSync([bun, "build", "drop.ts", "--target=bun", "--outfile=bundle.js"], { cwd });
Bun.spawnSync([bun, "build", "drop.ts", "--compile", "--bytecode", "--outfile=compiled"], { cwd });
Bun.spawnSync([bun, "compile", "drop.ts", "--outfile=ahead"], { cwd });

const OPTIONS = "--cap-add NET_BIND_SERVICE --no-new-privs";
const KEPT = "--inh-caps=+net_bind_service --ambient-caps=+net_bind_service --no-new-privs";
const commands = {
  peer: `gosu nobody ${bun} empty.ts`,
  "the command": `${stage("bun-privileges")} nobody ${bun} empty.ts`,
  "the command, with a capability and --no-new-privs": `${stage("bun-privileges")} ${OPTIONS} nobody ${bun} empty.ts`,
  "the same, from source": `${checkout}/src/command/bun-privileges ${OPTIONS} nobody ${bun} empty.ts`,
  "the same, by setpriv": `setpriv --reuid=nobody --regid=nogroup --init-groups ${KEPT} ${bun} empty.ts`,
  "import and drop, packed": `${bun} drop.ts`,
  "import and drop, from source": `${bun} source.ts`,
  "import alone": `${bun} import.ts`,
  "import and drop, bundled": `${bun} bundle.js`,
  "import and drop, compiled with --bytecode": "./compiled",
  "import and drop, by bun compile": "./ahead",
  "an unchecked drop in one small module": `${bun} unchecked.ts`,
  "an empty script": `${bun} empty.ts`,
};
// The command finds Bun by PATH, and two copies of Bun can differ in speed by several percent.
const env = { ...process.env, PATH: `${stage()}:${process.env.PATH}` };
const times = Object.keys(commands).map(() => []);
// Short turns, so that a slow spell of the machine falls on every command alike.
for (let turn = 0; turn < 150; turn++) {
  const options = ["-N", "--runs=2", "--export-json=times.json"];
  const { success, stderr } = Bun.spawnSync(["hyperfine", ...options, ...Object.values(commands)], {
    cwd,
    env,
  });
  if (!success) throw new Error(`${stderr}`);
  const { results } = JSON.parse(readFileSync(join(cwd, "times.json"), "utf8"));
  for (const [at, result] of results.entries()) times[at].push(...result.times);
}
const [peer, ...ours] = times.map((seconds) => median(seconds) * 1000);
for (const [at, name] of Object.keys(commands).slice(1).entries()) row(name, ours[at], peer, "ms");
removeStage();
