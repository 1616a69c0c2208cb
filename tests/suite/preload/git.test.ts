// git under the preload, where root owns part of the repository around the checkout.
import { expect } from "bun:test";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, ownerOf, project } from "../../support/project.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const SUITE = `import { expect, test } from "bun:test";
  const status = ["git", "status", "-uno"];
  const without = (pattern) => Object.fromEntries(Object.entries(process.env).filter(([name]) => !pattern.test(name)));
  const fails = (command, options) => String(Bun.spawnSync(command, options).stderr);
  test("the outer repository", async () => {
    expect([fails(status), fails(status, { env: without(process.env.EXPECTED?.includes("PARAMETERS") ? /KEY/ : /^GIT_/) })]).toEqual(["", ""]);
    await Bun.$\`git status\`.quiet();
    require("node:child_process").execFileSync("git", ["status"]);
    const env = { ...process.env, GIT_CONFIG_COUNT: "1", GIT_CONFIG_KEY_0: "own.key", GIT_CONFIG_VALUE_0: "kept" };
    expect(String(Bun.spawnSync(["sh", "-c", "git status > /dev/null && git config own.key"], { env }).stdout)).toBe("kept\\n");
  });
  test("a fixture", () => {
    const ofChild = String(Bun.spawnSync(["env"]).stdout).match(/^\\w+/gm);
    for (const names of [Object.keys(process.env), ofChild])
      expect(names.filter((name) => /^(GIT|XDG)_/.test(name)).sort().join()).toBe(process.env.EXPECTED ?? "");
    if (process.env.KEPT) expect(String(Bun.spawnSync(["git", "config", "own.early"]).stdout)).toBe("kept\\n");
    if (process.env.HOME.includes("privileges-home")) require("node:fs").mkdirSync(process.env.HOME + "/git", { recursive: true });
    expect(fails(["git", "init", "-q", "fixture"], { env: without(/KEY|SECRET|TOKEN/) })).toBe("");
  });`;

const COMMIT = "git -c user.name=a -c user.email=a@example.com commit -q --allow-empty -m a";
const LAYOUTS = {
  "a monorepo": "git init ..",
  "a GitHub job's monorepo": "git init ..; chown 1001 ..",
  "a linked worktree": `git init ../main; (cd ../main; ${COMMIT}; git worktree add ../linked); mv ../linked/.git .; git worktree repair`,
  "a submodule": `git init ..; git init; ${COMMIT}; cd ..; git submodule add ./checkout checkout; git submodule absorbgitdirs`,
};

async function lay(script, hasHome, suite = SUITE) {
  const made = project("parity", {
    files: { "own-a.test.ts": suite, "own-b.test.ts": suite.replace('"fixture"]', '"other"]') },
  });
  const home = folder();
  expect(await exec(["sh", "-ec", `chown 3000 ${home}; ${script}`], made)).toMatchObject({ status: 0 });
  const accounts = starts.accounts({ passwd: `nobody:x:3000:3000::${hasHome ? home : "/nonexistent"}:\n` });
  return {
    made,
    home,
    run: (flags = [], start = [], env = {}) =>
      bunTest([...accounts, ...start], made, ["own", ...flags], { BUN_PRIVILEGES_CHOWN: "1", ...env }),
  };
}

for (const hasHome of [false, true]) {
  const where = `with a ${hasHome ? "real" : "temporary"} home`;
  for (const [name, script] of Object.entries(LAYOUTS)) {
    for (const flags of name === "a monorepo"
      ? [[], ["--isolate"], ["--parallel=2"], ["--rerun-each=2"]]
      : [[]]) {
      rootTest(`git works in ${name}, ${where} ${flags}`, async () => {
        const { made, home, run } = await lay(script, hasHome);
        expect(await run(flags)).toMatchObject({ status: 0, pass: `${flags}`.includes("rerun") ? 8 : 4 });
        expect([
          readdirSync(home),
          readdirSync(made.env.TMPDIR).filter((name) => name.includes("home")),
        ]).toEqual([[], []]);
      });
    }
  }

  rootTest(`root's repository stays root's, and a third user's stays distrusted, ${where}`, async () => {
    const { made, run } = await lay("git init ..", hasHome);
    await run();
    expect([ownerOf(made.cwd, ".."), ownerOf(made.cwd, "../.git")]).toEqual([0, 0]);
    await exec(["chown", "7", join(made.cwd, "../.git")]);
    expect(await run()).toMatchObject({ fail: 2, output: expect.stringContaining("dubious ownership") });
  });
}

const tmpfs = (options) => `mount -t tmpfs -o mode=1777,${options} none "$TMPDIR"`;
const NOEXEC = tmpfs("noexec");
const FULL = `${tmpfs("size=4k")}; head -c 4096 /dev/zero > "$TMPDIR/filler"`;
// /tmp is the fallback. The stage may lie in it, and stays writable.
const readOnly = () =>
  `${tmpfs("ro")}; mount --rbind ${stage()} ${stage()}; mount --rbind /tmp /tmp; mount -o remount,bind,ro /tmp; cd "$PWD"`;
const BY_VARIABLE = { EXPECTED: "GIT_CONFIG_PARAMETERS" };

for (const [name, hasHome, script, env, flags = []] of [
  ["a noexec temporary folder", true, NOEXEC, BY_VARIABLE],
  ["a noexec temporary folder", true, NOEXEC, BY_VARIABLE, ["--isolate"]],
  ["a noexec temporary folder", true, NOEXEC, BY_VARIABLE, ["--parallel=2"]],
  ["a noexec temporary folder", false, NOEXEC],
  ["a full temporary folder", true, FULL, BY_VARIABLE],
  ["a full temporary folder", false, FULL, BY_VARIABLE],
  ["a read-only temporary folder", true, readOnly(), BY_VARIABLE],
  [
    "a colon in the temporary folder's name",
    true,
    'TMPDIR=$TMPDIR/a:b; mkdir -m 1777 "$TMPDIR"',
    BY_VARIABLE,
  ],
  [
    "noexec and settings of the caller's",
    true,
    NOEXEC,
    { ...BY_VARIABLE, GIT_CONFIG_PARAMETERS: "'own.early=kept'", KEPT: "1" },
  ],
  ["GIT_CONFIG_GLOBAL", false, "", { GIT_CONFIG_GLOBAL: "/dev/null", EXPECTED: "GIT_CONFIG_GLOBAL" }],
  [
    "noexec and GIT_CONFIG_GLOBAL",
    false,
    NOEXEC,
    { GIT_CONFIG_GLOBAL: "/dev/null", EXPECTED: "GIT_CONFIG_GLOBAL,GIT_CONFIG_PARAMETERS" },
  ],
]) {
  rootTest(`git works with ${name}, and a ${hasHome ? "real" : "temporary"} home ${flags}`, async () => {
    const { run } = await lay("git init ..", hasHome);
    expect(await run(flags, starts.inside("-m", script), env)).toMatchObject({ status: 0, pass: 4 });
  });
}

rootTest("git works once the suite has replaced a temporary HOME", async () => {
  const { run } = await lay("git init ..", false, `process.env.HOME = "/nonexistent"; ${SUITE}`);
  expect(await run()).toMatchObject({ status: 0, pass: 4 });
});

const STUBBED = `import { expect, test } from "bun:test";
  import { existsSync, writeFileSync } from "node:fs";
  test("the stub runs, with its own arguments", () => {
    if (!existsSync("stubs/git")) writeFileSync("stubs/git", '#!/bin/sh\\necho stub "$@"', { mode: 0o755 });
    expect(String(Bun.spawnSync(["git", "status", "a b"]).stdout)).toBe("stub status a b\\n");
  });`;
const STUB = `printf '#!/bin/sh\\necho stub "$@"' > stubs/git; chmod 755 stubs/git`;
const HAND_ON =
  '[ -z "$SEEN" ] || exit 9; SEEN=1 PATH=$(echo "$PATH" | sed "s|[^:]*/early:||") exec git "$@"';
const firstOnPath = (place) => starts.inside("-m", `PATH=${place}:$PATH`);

for (const hasHome of [false, true]) {
  const where = `with a ${hasHome ? "real" : "temporary"} home`;
  for (const [place, script] of [
    ["stubs", STUB],
    ["$PWD/stubs", STUB],
    ["$PWD/stubs", "true"],
    ["", `${STUB}; cp stubs/git .`],
  ]) {
    const when = script === "true" ? "that the suite writes" : "that is there";
    rootTest(`a stub ${when} in "${place}", first on PATH, runs in git's place, ${where}`, async () => {
      const { run } = await lay(`git init ..; mkdir stubs; ${script}`, hasHome, STUBBED);
      expect(await run([], firstOnPath(place))).toMatchObject({ status: 0, pass: 2 });
    });
  }

  for (const [name, script] of [
    [
      "a stub that hands on",
      `mkdir early; printf '%s\\n' '#!/bin/sh' '${HAND_ON}' > early/git; chmod 755 early/git`,
    ],
    ["a folder", "mkdir -p early/git"],
    ["a file that can't run", "mkdir early; touch early/git"],
  ]) {
    rootTest(`git works with ${name} by its name on PATH, ${where}`, async () => {
      const { run } = await lay(`git init ..; ${script}`, hasHome);
      expect(await run([], firstOnPath("$PWD/early"))).toMatchObject({ status: 0, pass: 4 });
    });
  }
}

rootTest("a wrapper that hands on runs git once, wherever the script stands on PATH", async () => {
  const suite = `test("in front, and twice", () => {
    const [script, ...others] = process.env.PATH.split(":");
    for (const PATH of [["/front", script, ...others], ["", script, script, ...others, script]]) {
      const { exitCode, stderr } = Bun.spawnSync(["git", "status", "-uno"], { env: { PATH: PATH.join(":") } });
      expect([exitCode, String(stderr)]).toEqual([0, ""]);
    }
  });`;
  const wrapper = `mkdir early; printf '%s\\n' '#!/bin/sh' '${HAND_ON}' > early/git; chmod 755 early/git`;
  const { run } = await lay(`git init ..; ${wrapper}`, true, suite);
  expect(await run([], firstOnPath("$PWD/early"))).toMatchObject({ status: 0, pass: 2 });
});

rootTest("git gets the suite's variables, and its PATH without the script", async () => {
  const suite = `test("the variables", () => {
    const [script, ...others] = process.env.PATH.split(":");
    const env = { git: "kept", PATH: ["", "/a b", script, ...others, ""].join(":") };
    const { stdout } = Bun.spawnSync([script + "/git"], { env });
    expect(String(stdout)).toBe("kept " + ["", "/a b", ...others, ""].join(":") + "\\n");
  });`;
  const stub = `mkdir early; printf '#!/bin/sh\\necho "$git" "$PATH"' > early/git; chmod 755 early/git`;
  const { run } = await lay(`git init ..; ${stub}`, true, suite);
  expect(await run([], firstOnPath("$PWD/early"))).toMatchObject({ status: 0, pass: 2 });
});

rootTest("where PATH has no git but a folder, a suite finds none", async () => {
  const suite = 'test("none", () => expect(Bun.which("git", { PATH: process.env.PATH })).toBe(null));';
  const { run } = await lay("git init ..; mkdir -p early/git", true, suite);
  expect(await run([], starts.inside("-m", `PATH=$PWD/early:${stage()}`))).toMatchObject({
    status: 0,
    pass: 2,
  });
});

const CLONING = `test("a clone", async () => {
  const top = (await Bun.$\`git rev-parse --show-toplevel\`.text()).trim();
  for (const source of [top, top + "/.git", "file://" + top])
    await Bun.$\`git clone -q \${source} \${process.env.HOME}/\${crypto.randomUUID()}\`;
});`;

for (const [name, script] of Object.entries(LAYOUTS)) {
  rootTest(`${name} can be cloned, with a temporary home`, async () => {
    const { run } = await lay(script, false, CLONING);
    expect(await run()).toMatchObject({ status: 0, pass: 2 });
  });
}
