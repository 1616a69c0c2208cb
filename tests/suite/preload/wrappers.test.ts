// The wrappers `unprivileged` and `privileged`.
import { expect } from "bun:test";
import { rootTest } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

for (const owner of [undefined, "4321:77"]) {
  const where = `in a checkout owned by ${owner ?? "root"}`;
  for (const preload of [true, false]) {
    const wrappers = () => project("wrappers", { owner, preload });
    const how = `${preload ? "with" : "without"} the preload, ${where}`;

    rootTest(`every kind of body keeps its behaviour, ${how}`, async () => {
      expect(await bunTest(starts.extraGroups, wrappers(), ["bodies"])).toMatchObject({
        status: 0,
        pass: 18,
        fail: 0,
      });
    });

    rootTest(`a test that fails or times out leaves no identity behind, ${how}`, async () => {
      const result = await bunTest(starts.root, wrappers(), ["failures"]);
      expect(result).toMatchObject({ pass: 1, fail: 5 });
      expect(result.output).toContain("passed to done");
      expect(result.output).not.toMatch(/\(fail\) nothing was left|hook timed out/);
    });

    rootTest(`in a concurrent test a wrapper throws unless it changes nothing, ${how}`, async () => {
      const refused = { pass: 0, fail: 2, output: expect.stringContaining("bun-privileges/preload") };
      expect(await bunTest(starts.root, wrappers(), ["concurrent"])).toMatchObject(
        preload ? { pass: 2, fail: 0 } : refused,
      );
    });
  }

  rootTest(`a server that drops if it is privileged starts under the preload, ${where}`, async () => {
    expect(await bunTest(starts.root, project("wrappers", { owner }), ["server"])).toMatchObject({
      status: 0,
      pass: 2,
    });
  });

  rootTest(`privileged works under --isolate after a file that fails to load, ${where}`, async () => {
    const broken = project("wrappers", { owner, files: { "broken.test.ts": 'throw new Error("broken");' } });
    const result = await bunTest(starts.root, broken, ["--isolate", "./broken.test.ts", "./bodies.test.ts"]);
    expect(result).toMatchObject({ pass: 18, fail: 1 });
  });
}

for (const [name, start] of [
  ["an ordinary user", starts.user()],
  ["root without capabilities", starts.only()],
]) {
  rootTest(`for ${name}, unprivileged changes nothing and privileged throws`, async () => {
    const source = `import { test } from "bun:test"; import { privileged } from "bun-privileges/test";
      test("privileged", privileged(() => console.log("the body ran")));`;
    const result = await bunTest(start, project("wrappers", { files: { "one.test.ts": source } }), [
      "concurrent",
      "one",
    ]);
    expect(result).toMatchObject({ pass: 2, fail: 1, stdout: expect.not.stringContaining("the body ran") });
    expect(result.output).toContain("no privilege to get back");
  });
}

for (const securebits of [0x20, 0x100, 0xc]) {
  rootTest(
    `with securebits ${securebits} at the start, the preload's children aren't privileged`,
    async () => {
      const files = {
        "bits.ts": `import { syscall } from "${stage("support/kernel.ts")}";
        syscall("prctl", 28, ${securebits});
        process.exit(Bun.spawnSync(process.argv.slice(2), { stdio: ["inherit", "inherit", "inherit"] }).exitCode);`,
      };
      const result = await bunTest(["bun", "bits.ts"], project("wrappers", { files }), ["server"]);
      expect(result).toMatchObject({ status: 0, pass: 2 });
    },
  );
}

rootTest("a drop in a privileged test ends the run, and says to test it in a child process", async () => {
  const source = `import { dropPrivileges } from "bun-privileges"; import { privileged } from "bun-privileges/test";
    test("drops", privileged(() => dropPrivileges("5:5"))); test("later", () => console.log("went on"));`;
  const result = await bunTest(starts.root, project("wrappers", { files: { "one.test.ts": source } }), [
    "one",
  ]);
  expect(result).toMatchObject({
    status: 1,
    stdout: expect.not.stringContaining("went on"),
    stderr: expect.stringContaining("Test a drop in a child process"),
  });
});
