// Under the preload, tests find Bun's stand-in for Node as an ordinary user's do.
import { expect } from "bun:test";
import { readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { programs } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { notices, project, saw } from "../../support/project.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const SUITE = `import { spawnSync } from "node:child_process";
  import { existsSync } from "node:fs";
  const ASK = ["-e", "console.log(typeof Bun)"];
  const WAYS = {
    spawn: () => Bun.spawnSync(["node", ...ASK]).stdout,
    ownEnv: () => Bun.spawnSync(["node", ...ASK], { env: process.env }).stdout,
    shell: () => Bun.$\`node \${ASK}\`.text(),
    child: () => spawnSync("node", ASK).stdout,
    script: () => Bun.spawnSync(["./script"]).stdout,
    which: () => Bun.spawnSync([Bun.which("node"), ...ASK]).stdout,
    variables: () => ["NODE", "npm_node_execpath"].map((name) => existsSync(process.env[name].replace(/(\\/node)?$/, "/node"))),
  };
  test("node", async () => {
    for (const [name, way] of Object.entries(WAYS))
      console.log("saw", name, String(await (async () => way())().catch(() => "none")).trim());
  });`;
const AS_BUN = ["child", "ownEnv", "script", "shell", "spawn"].map((way) => `saw ${way} object`);
const EXPECTED = [...AS_BUN, "saw variables true,true", "saw which object"];

/** Runs a package's script, with a /tmp of its own for Bun's folders. PATH has the system's programs, but not its Node. */
async function runScript(
  words,
  { start = [], hasNode = false, hasHome = false, before = "", suite = SUITE, preload } = {},
) {
  const scripts = { test: "bun test own", outer: "bun run test" };
  const files = {
    "package.json": JSON.stringify({ scripts }),
    "own-a.test.ts": suite,
    "own-b.test.ts": suite,
    script: "#!/usr/bin/env node\nconsole.log(typeof Bun)",
  };
  const { cwd, env } = project("parity", { files, owner: "3000:3000", preload });
  const [bin, tmp] = [programs(hasNode ? { node: "#!/bin/sh\necho real" } : {}), folder()];
  for (const name of ["sh", "git"]) symlinkSync(Bun.which(name), join(bin, name));
  const accounts = starts.accounts({ passwd: `dev:x:3000:3000::${hasHome ? cwd : "/nonexistent"}:\n` });
  // musl's libraries are in PLATFORMS.
  const binds = [stage(), process.env.PLATFORMS ?? ""]
    .filter((path) => path.startsWith("/tmp/"))
    .map((path) => `mount --bind -o X-mount.mkdir ${path} ${path.replace("/tmp", tmp)}`);
  const script = [
    `chmod 755 script; chmod 1777 ${tmp}`,
    ...binds,
    `mount --rbind ${tmp} /tmp; cd "$PWD"`,
    before,
  ];
  const ownTmp = starts.inside("-m", script.join("\n"));
  const command = [
    ...accounts,
    ...ownTmp,
    ...start,
    "env",
    `PATH=${stage()}:${bin}`,
    "bun",
    ...words.split(" "),
  ];
  const result = await exec(command, { cwd, env });
  const left = await exec(["sh", "-c", "stat -c '%u %a' bun-node-*"], { cwd: tmp });
  return {
    ...result,
    folders: left.stdout,
    left: readdirSync(env.TMPDIR).filter((name) => name.includes("home")),
  };
}

for (const [words, options] of [
  ["run test", {}],
  ["run test", { hasHome: true }],
  ["run test", { before: "git init -q .." }],
  ["run outer", {}],
  ["run test --isolate", { hasHome: true }],
  ["run test --parallel=2", {}],
  ["run test --rerun-each=2", {}],
  ["--bun run test", { hasNode: true }],
]) {
  rootTest(
    `bun ${words}, with ${JSON.stringify(options)}: node is Bun, as for an ordinary user`,
    async () => {
      expect(saw(await runScript(words, { ...options, start: starts.user(3000) }))).toEqual(EXPECTED);
      const asRoot = await runScript(words, options);
      expect([saw(asRoot), notices(asRoot)]).toEqual([EXPECTED, []]);
      expect(asRoot).toMatchObject({ status: 0, folders: "0 700\n", left: [] });
    },
  );
}

rootTest("it is found in unprivileged without the preload, and in privileged with it", async () => {
  for (const [wrapper, preload] of [
    ["unprivileged", false],
    ["privileged", true],
  ]) {
    const suite = `import { ${wrapper} } from "bun-privileges/test"; ${SUITE}`
      .replace('"node", async', `"node", ${wrapper}(async`)
      .replace(/\);$/, "));");
    expect(saw(await runScript("run test", { suite, preload }))).toEqual(EXPECTED);
  }
});

rootTest("a PATH that the caller gives Bun.which is the one that it searches", async () => {
  const PATH = programs({ node: "" });
  const suite = `test("a", () => console.log("saw", ...["node", "bun"].map((name) => Bun.which(name, { PATH: "${PATH}" }))))`;
  expect(saw(await runScript("run test", { suite }))).toEqual([`saw ${PATH}/node null`]);
});

rootTest("where no copy can be made, the run goes on, and one line says so", async () => {
  const before = 'mount -t tmpfs -o mode=1777,nr_inodes=1 none "$TMPDIR"';
  const result = await runScript("--bun run test", { hasNode: true, hasHome: true, before });
  expect([result.status, notices(result)]).toEqual([0, [expect.stringContaining("will get the real Node")]]);
  expect(saw(result)).toContain("saw spawn real");
});

rootTest("the real Node, and a NODE that is the suite's own, are left alone", async () => {
  expect(saw(await runScript("run test", { hasNode: true }))).toContain("saw spawn real");
  const suite =
    'test("a", () => console.log("saw", String(Bun.spawnSync(["sh", "-c", "echo $NODE"]).stdout)))';
  const before = "echo NODE=first > .env";
  const seen = (start) => runScript("test own", { suite, before, start }).then(saw);
  expect(await seen([])).toEqual(await seen(starts.user(3000)));
});
