// A run under the preload leaves nothing in the temporary folder.
import { expect } from "bun:test";
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { rootTest } from "../../support/harness.ts";
import { bunTest, notices, project } from "../../support/project.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

// The headers of Bun's own `cc` stay.
const leftIn = (path) => readdirSync(path).filter((name) => name.includes("bun-privileges"));

const writing = (passes) =>
  `test("a", async () => { await Bun.write(process.env.HOME + "/a/b", ""); expect(${passes}).toBe(true); });`;

for (const flags of [["--bail"], ["--bail=1", "--isolate"], ["--bail", "--parallel=2"]]) {
  for (const passes of [true, false]) {
    rootTest(
      `the temporary HOME goes after a run with ${flags} that ${passes ? "passes" : "fails"}`,
      async () => {
        const files = { "own-a.test.ts": writing(true), "own-b.test.ts": writing(passes) };
        const made = project("parity", { owner: "4321:77", files });
        const TMPDIR = join(made.env.TMPDIR, "it's $(a) b");
        mkdirSync(TMPDIR);
        Bun.spawnSync(["chmod", "1777", TMPDIR]);
        const { status } = await bunTest(starts.root, made, ["own", ...flags], { TMPDIR });
        expect([status, leftIn(TMPDIR)]).toEqual([passes ? 0 : 1, []]);
      },
    );
  }
}

rootTest("--bail deletes nothing from a mount that a test left in HOME", async () => {
  const shared = folder({ file: "" });
  Bun.spawnSync(["chmod", "777", shared]);
  const source = `import { privileged } from "bun-privileges/test";
    const point = process.env.HOME + "/mount";
    test("a", privileged(async () => { await Bun.$\`mkdir \${point}; mount --bind ${shared} \${point}\`; console.log("mounted"); }));
    test("b", () => expect(1).toBe(2));`;
  const made = project("parity", { owner: "4321:77", files: { "own.test.ts": source } });
  const result = await bunTest(["unshare", "-m"], made, ["own", "--bail"]);
  expect([result.stdout.includes("mounted"), existsSync(join(shared, "file"))]).toEqual([true, true]);
});

rootTest("--bail works without a shell", async () => {
  const made = project("parity", { owner: "4321:77", files: { "own.test.ts": writing(true) } });
  const result = await bunTest(starts.inside("-m", "mount --bind /dev/null /bin/sh"), made, [
    "own",
    "--bail",
  ]);
  expect([result.status, leftIn(made.env.TMPDIR)]).toEqual([0, []]);
});

for (const asking of ["a", "b"]) {
  rootTest(
    `under --parallel, a line that only file ${asking} causes is said, and leaves no mark`,
    async () => {
      const source = (name) =>
        `test("a", async () => { await Bun.sleep(200); ${name === asking ? "process.getuid();" : ""} });`;
      const made = project("parity", {
        files: { "own-a.test.ts": source("a"), "own-b.test.ts": source("b") },
      });
      const result = await bunTest(starts.root, made, ["own", "--parallel=2"]);
      expect([notices(result).length, leftIn(made.env.TMPDIR)]).toEqual([1, []]);
    },
  );
}
