// The test helpers beside a suite that has its own plans for HOME.
import { expect } from "bun:test";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { rootTest } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import * as starts from "../../support/starts.ts";

const LOOK = `const look = (when) => console.log("seen", when, process.env.HOME, process.env.USER,
  /CapEff:\\t0+\\n/.test(require("node:fs").readFileSync("/proc/self/status", "utf8")) ? "bare" : "able");`;
const HOOKS = `${LOOK} for (const hook of [beforeAll, beforeEach, afterEach, afterAll]) hook(() => look("hook"));`;
const OURS = "bun-privileges/preload";

async function seen(preload, files, flags = []) {
  const bunfig = `[test]\npreload = ${JSON.stringify(preload)}\n`;
  const made = project("ordinary", { owner: "4321:77", files: { "bunfig.toml": bunfig, ...files } });
  const report = join(made.env.HOME, "junit.xml");
  const result = await bunTest(starts.root, made, [
    "own",
    "--reporter=junit",
    `--reporter-outfile=${report}`,
    ...flags,
  ]);
  expect(result).toMatchObject({ status: 0, fail: 0 });
  expect(existsSync(report) && readFileSync(report, "utf8")).toContain("<testcase");
  const lines = result.output
    .match(/(?<=^seen ).*/gm)
    .map((line) => line.replace(made.env.HOME, "ROOT").replace(/\S+home-\S+/, "TEMP"));
  return [...new Set(lines)];
}

const TEST = 'test("nothing", () => expect(1).toBe(1));';
const tests = { "own-a.test.ts": TEST, "own-b.test.ts": TEST };

for (const flags of [[], ["--isolate"], ["--rerun-each=2"], ["--parallel=2", "--no-isolate"]]) {
  rootTest(`no hook of a later preload has root's HOME or powers ${flags}`, async () => {
    const files = {
      ...tests,
      "later.ts": `await Bun.sleep(1); ${HOOKS}`,
      "last.cjs": `const { beforeAll, beforeEach, afterEach, afterAll } = require("bun:test"); ${HOOKS}`,
    };
    expect(await seen([OURS, "./later.ts", "./last.cjs"], files, flags)).toEqual(["hook TEMP 4321 bare"]);
  });

  for (const order of [
    [OURS, "./home.ts"],
    ["./home.ts", OURS],
  ]) {
    rootTest(`the suite's HOME is never replaced, with preloads ${order} ${flags}`, async () => {
      const files = {
        ...tests,
        "home.ts": `process.env.HOME = "/suite"; ${LOOK} afterAll(() => look("end"));`,
        "own-c.test.ts": `import { privileged, unprivileged } from "bun-privileges/test"; ${LOOK}
          test("a", privileged(() => look("privileged")));
          test("b", unprivileged(() => look("other"), { user: "4322:7" }));`,
      };
      expect((await seen(order, files, flags)).sort()).toEqual([
        "end /suite 4321 bare",
        "other /suite 4322 bare",
        "privileged /suite root able",
      ]);
    });
  }
}

for (const preload of [[OURS], []]) {
  rootTest(`what a wrapped test sets is not restored, with preloads [${preload}]`, async () => {
    const source = `import { privileged, unprivileged } from "bun-privileges/test"; ${LOOK}
      const wrap = ${preload.length ? "privileged" : "unprivileged"};
      afterEach(() => look("after"));
      test("a", wrap(() => { look("inside"); process.env.HOME = "/suite"; }));`;
    expect(await seen(preload, { "own.test.ts": source })).toEqual(
      preload.length
        ? ["inside ROOT root able", "after /suite 4321 bare"]
        : ["inside TEMP 4321 bare", "after /suite root able"],
    );
  });
}

rootTest(
  "a Worker has the user's HOME, but for os.homedir() once Bun's transpiler cache has read root's",
  async () => {
    const files = {
      // Bun asks its cache only about larger files.
      "bunfig.toml": `[test]\npreload = ["./large.ts", "${OURS}"]\n`,
      "large.ts": `export const text = "${"x".repeat(100_000)}";`,
      "worker.ts": `postMessage([process.env.HOME, Bun.spawnSync(["printenv", "HOME"]).stdout, require("node:os").homedir()]
      .map((home) => String(home).includes("home-")).join());`,
      "own.test.ts": `test("a", async () => {
      console.log("seen", await new Promise((resolve) => (new Worker("./worker.ts").onmessage = ({ data }) => resolve(data))));
    });`,
    };
    for (const [BUN_RUNTIME_TRANSPILER_CACHE_PATH, expected] of [
      ["0", "seen true,true,true"],
      [undefined, "seen true,true,false"],
    ]) {
      const made = project("ordinary", { owner: "4321:77", files });
      const { output } = await bunTest(starts.root, made, ["own"], { BUN_RUNTIME_TRANSPILER_CACHE_PATH });
      expect(output).toContain(expected);
    }
  },
);
