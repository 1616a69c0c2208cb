// Who the preload chooses in the folders that images and CI jobs make, and whether that user can write.
import { expect } from "bun:test";
import { dirname } from "node:path";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, notices, project } from "../../support/project.ts";
import * as starts from "../../support/starts.ts";

const SUITE = `import { readFileSync, writeFileSync } from "node:fs";
  console.log("uid", /Uid:\\t(\\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1]);
  test("a snapshot", () => expect("kept").toMatchSnapshot());
  test("a write", () => writeFileSync(import.meta.dir + "/file", ""));`;

const GIVE = { BUN_PRIVILEGES_CHOWN: "1" };
const GAVE = /: gave \d+ files? in /;
const READ_ONLY = /checkout is read-only.*BUN_PRIVILEGES_CHOWN=1/;
const CLOSED_HOME = "chown 3000:3000 ..; chmod 700 ..";
const CONTENTS = (owner) => `chown -R ${owner} .; chown 0:0 .`;

/** `script` runs in the checkout. `home` is that of the account bun (3000), from the checkout. */
async function lay({ script = "", home = "/../missing", env = {}, start = () => [] }) {
  const made = project("parity", { files: { "package.json": "{}", "own.test.ts": SUITE } });
  const setUp = `mkdir sub; mv own.test.ts sub; cp sub/own.test.ts sub/own-too.test.ts; ${script}`;
  expect(await exec(["sh", "-ec", setUp], made)).toMatchObject({ status: 0 });
  const accounts = starts.accounts({ passwd: `bun:x:3000:3000::${made.cwd}${home}:\n` });
  return {
    made,
    run: (flags = []) => bunTest([...accounts, ...start(made), ...starts.root], made, ["own", ...flags], env),
  };
}

// Each gives the layout, the uid, the line that is printed, and whether writes fail.
for (const [name, layout, uid, line, isReadOnly] of [
  ["COPY --chown", { script: CONTENTS("3000:3000"), env: GIVE }, 3000, GAVE],
  ["COPY --chown, for an owner with no account", { script: CONTENTS("4321:77"), env: GIVE }, 4321, GAVE],
  ["COPY --chown, with no variable", { script: CONTENTS("3000:3000") }, 0, READ_ONLY, true],
  ["root's project in a closed home", { script: CLOSED_HOME, home: "/..", env: GIVE }, 3000, GAVE],
  ["the same with no variable", { script: CLOSED_HOME, home: "/.." }, 3000, READ_ONLY, true],
  ["root's project in an open home", { script: "chown 3000 ..", home: "/..", env: GIVE }, 65534, GAVE],
  ["the same with no variable", { script: "chown 3000 ..", home: "/.." }, 0],
  ["a home that is open to root's group", { script: "chown 3000:0 ..; chmod 750 ..", home: "/.." }, 0],
  ["a GitHub job", { script: "chown 1001:121 ." }, 1001, READ_ONLY, true],
  ["a GitHub job, with the variable", { script: "chown 1001:121 .", env: GIVE }, 1001, GAVE],
  [
    "a user's checkout with root's node_modules",
    { script: "chown -R 1001 .; chown -R 0 node_modules" },
    1001,
  ],
  ["root's project that is an account's home", { home: "", env: GIVE }, 3000, GAVE],
  [
    "a user's volume on another account's home",
    { script: "chown -R 4321:77 .", home: "", env: GIVE, start: starts.asVolume },
    4321,
  ],
  [
    "a CI volume under userns-remap",
    {
      script: "chown -R 100000:100000 .",
      env: GIVE,
      start: (made) => [...starts.asVolume(made), ...starts.podman()],
    },
    65534,
    GAVE,
  ],
]) {
  for (const flags of [[], ["--isolate"], ["--parallel=2"]]) {
    rootTest(`${name}: runs as ${uid} ${flags}`, async () => {
      const result = await (await lay(layout)).run(flags);
      expect([...new Set(result.output.match(/^uid \d+/gm))]).toEqual([`uid ${uid}`]);
      expect(notices(result)).toEqual(line ? [expect.stringMatching(line)] : []);
      expect([result.pass, result.fail]).toEqual(isReadOnly ? [0, 4] : [4, 0]);
    });
  }
}

for (const [name, layout] of Object.entries({
  "a user's volume below another's closed home": { script: `chown -R 4321:77 .; ${CLOSED_HOME}` },
  "root's project below root's closed home": { script: "chmod 700 ..", env: GIVE },
})) {
  rootTest(`${name} stops the run, with a cure that works as typed`, async () => {
    const { made, run } = await lay(layout);
    // Two closed folders, one with a name that a shell would expand.
    const place = `${dirname(made.cwd)}/a $b`;
    await exec(["sh", "-ec", 'mkdir -m 700 "$0"; mv ../checkout "$0"; chmod 1777 ../tmp', place], made);
    made.cwd = `${place}/checkout`;
    const stopped = await run();
    expect([stopped.status, stopped.pass]).toEqual([1, 0]);
    const [, cure] = /run: (.*)$/.exec(notices(stopped)[0]);
    expect(await exec(["sh", "-c", cure])).toMatchObject({ status: 0 });
    expect(await run()).toMatchObject({ status: 0, pass: 4 });
  });
}

rootTest("a folder that holds an account's own home is still refused", async () => {
  const { run } = await lay({ script: "chown 3000 sub", home: "/sub", env: GIVE });
  expect(notices(await run())).toEqual([expect.stringContaining('home of "bun"')]);
});

rootTest(
  "without the preload, a wrapped test in a closed home stays uid 0, who can write the checkout",
  async () => {
    const source = `import { unprivileged } from "bun-privileges/test";
    test("a", unprivileged(() => require("node:fs").writeFileSync("file", "")));`;
    const made = project("parity", { preload: false, files: { "own.test.ts": source } });
    await exec(["sh", "-ec", CLOSED_HOME], made);
    expect(await bunTest(starts.root, made, ["own"])).toMatchObject({ status: 0, pass: 1 });
  },
);
