// git under the preload, where root owns part of the repository around the checkout.
import { expect } from "bun:test";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../support/harness.ts";
import { bunTest, ownerOf, project } from "../support/project.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const SUITE = `import { expect, test } from "bun:test";
  const status = ["git", "status", "-uno"];
  const without = (pattern) => Object.fromEntries(Object.entries(process.env).filter(([name]) => !pattern.test(name)));
  const fails = (command, options) => String(Bun.spawnSync(command, options).stderr);
  test("the outer repository", async () => {
    expect([fails(status), fails(status, { env: without(/^GIT_/) })]).toEqual(["", ""]);
    await Bun.$\`git status\`.quiet();
    require("node:child_process").execFileSync("git", ["status"]);
    const env = { ...process.env, GIT_CONFIG_COUNT: "1", GIT_CONFIG_KEY_0: "own.key", GIT_CONFIG_VALUE_0: "kept" };
    expect(String(Bun.spawnSync(["sh", "-c", "git status > /dev/null && git config own.key"], { env }).stdout)).toBe("kept\\n");
  });
  test("a fixture", () => {
    expect(Object.keys(process.env).filter((name) => /^(GIT|XDG)_/.test(name))).toEqual([]);
    expect(fails(["git", "init", "-q", "fixture"], { env: without(/KEY|SECRET|TOKEN/) })).toBe("");
  });`;

const COMMIT = "git -c user.name=a -c user.email=a@example.com commit -q --allow-empty -m a";
const LAYOUTS = {
  "a monorepo": "git init ..",
  "a GitHub job's monorepo": "git init ..; chown 1001 ..",
  "a linked worktree": `git init ../main; (cd ../main; ${COMMIT}; git worktree add ../linked); mv ../linked/.git .; git worktree repair`,
  "a submodule": `git init ..; git init; ${COMMIT}; cd ..; git submodule add ./checkout checkout; git submodule absorbgitdirs`,
};

async function lay(script, hasHome) {
  const made = project("parity", {
    files: { "own-a.test.ts": SUITE, "own-b.test.ts": SUITE.replace('"fixture"]', '"other"]') },
  });
  const home = folder();
  expect(await exec(["sh", "-ec", `chown 3000 ${home}; ${script}`], made)).toMatchObject({ status: 0 });
  const accounts = starts.accounts({ passwd: `nobody:x:3000:3000::${hasHome ? home : "/nonexistent"}:\n` });
  return {
    made,
    home,
    run: (flags = []) => bunTest(accounts, made, ["own", ...flags], { BUN_PRIVILEGES_CHOWN: "1" }),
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
