// The core paths under Debian's runsc, which has no filesystem IDs, ambient set or securebits.
import { expect } from "bun:test";
import { programs } from "../support/command.ts";
import { coreCases, scriptCase, suiteCase } from "../support/core.ts";
import { exec, rootTest } from "../support/harness.ts";
import { project, saw } from "../support/project.ts";
import { folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const runsc = () => [
  ..."unshare -mnpf --kill-child --mount-proc".split(" "),
  ...[
    `${process.env.PLATFORMS}/runsc/usr/bin/runsc`,
    "--root",
    folder(),
    "--network=none",
    "--ignore-cgroups",
    "do",
  ],
];

const refused = (feature) => [
  { code: "ERR_UNSUPPORTED", rolledBack: true, message: expect.stringContaining(`no ${feature}`) },
  true,
];

const PRIVILEGED = `import { chownSync, readFileSync, statSync, writeFileSync } from "node:fs";
  import { privileged, unprivileged } from "bun-privileges/test";
  writeFileSync("locked", "", { mode: 0 });
  writeFileSync("given", "");
  test("no chown", () => expect(() => chownSync("given", 5, 5)).toThrow("EPERM"));
  test.concurrent("no change", unprivileged(() => expect(() => readFileSync("locked")).toThrow("EACCES")));
  test("another user", unprivileged(() => expect(process.getuid()).toBe(7), { user: "7:7" }));
  test("all but the overrides", privileged(() => {
    chownSync("given", 5, 5);
    expect(statSync("given").uid).toBe(5);
    expect(() => readFileSync("locked")).toThrow("EACCES");
  }));`;

for (const { name, cwd, args, check } of [
  ...coreCases(),
  scriptCase(
    "only the calls that need a missing feature are refused",
    (library, witness) =>
      [
        () => library.setFsUid(5),
        () => library.setFsGid(5),
        () => library.withFilesystemUser("5:5", () => {}),
        () => library.restAs("5:5", { exitOnFailure: false }),
        () => library.spawnAs("5:5", ["true"]),
        () => library.withoutPrivileges(() => {}),
        () =>
          library.dropPrivileges("5:5", {
            keepCapabilities: ["CAP_CHOWN"],
            inheritCapabilities: true,
            clearBoundingSet: true,
            exitOnFailure: false,
          }),
      ]
        .map(witness.around)
        .map(({ error, before, after }) => [error, Bun.deepEquals(before, after)]),
    [...Array(5).fill("filesystem IDs"), "securebits", "ambient capabilities"].map(refused),
  ),
  scriptCase(
    "chownTree skips other mounts, and changes a file with two names",
    (library, witness) => {
      const script = `mkdir -p tree/a/mount tree/b/mount; touch tree/file outside; ln tree/file tree/a/twin
        mount -t tmpfs none tree/a/mount; ln outside tree/linked`;
      Bun.spawnSync(["sh", "-ec", script]);
      const { skipped } = library.chownTree("tree", "5:6");
      const paths = ["a/mount", "linked", "b/mount", "file", "a/twin"];
      return [skipped.toSorted(), paths.map((path) => witness.fs.statSync(`tree/${path}`).uid)];
    },
    [
      ["tree/a/mount", "tree/linked"],
      [0, 0, 5, 5, 5],
    ],
  ),
  scriptCase(
    "a thread that starts after the numbers have wrapped is found, though it isn't listed last",
    (library, witness) => {
      const native = witness.native();
      // These leave low numbers free for later.
      for (let count = 0; count < 20; count++) [native.guest(), native.leave(), Bun.sleepSync(5)];
      native.guest();
      const last = native.idle();
      library.withUser("5:5", () => {});
      native.leave();
      native.wrap();
      const isEarlier = native.idle() < last;
      Bun.sleepSync(50);
      return [isEarlier, library.withUser("5:5", () => witness.states())];
    },
    [true, [{ uid: [5, 5, 0, 5] }]],
  ),
  suiteCase("the preload under --isolate", "ordinary", {}, ["--isolate"], 38),
  suiteCase(
    "the wrappers in root's checkout",
    "ordinary",
    { files: { "wrap.test.ts": PRIVILEGED } },
    ["wrap"],
    4,
  ),
]) {
  rootTest(
    `gVisor: ${name}`,
    async () => {
      const { output, status } = await exec([...runsc(), "bun", ...args], { cwd, timeout: 170_000 });
      expect({ output, status }).toMatchObject({ status: 0 });
      check(output);
    },
    180_000,
  );
}

rootTest("gVisor: the preload keeps a group that root was given", async () => {
  const files = { "own.test.ts": 'console.log("saw", await Bun.$`id -G`.text());' };
  const { cwd } = project("ordinary", { owner: "4321:77", files });
  const result = await exec([...runsc(), "setpriv", "--groups=0,987", "bun", "test", "own"], { cwd });
  expect(saw(result)).toEqual(["saw 77 987"]);
});

rootTest(
  "gVisor: the command starts an ordinary user's Bun in the working directory, and root's in /",
  async () => {
    const cwd = programs({ bun: "#!/bin/sh\npwd -P" });
    const command = ["env", `PATH=${cwd}`, stage("bun-privileges"), "5:6", "true"];
    const placeOf = async (start) => (await exec([...runsc(), ...start, ...command], { cwd })).output;
    expect([await placeOf(starts.user()), await placeOf([])]).toEqual([`${cwd}\n`, "/\n"]);
  },
);

rootTest("gVisor: the command works, but for --cap-add", async () => {
  const show = "echo $(id -u) $(id -G) $(test -O file && echo given) $(grep CapPrm /proc/self/status)";
  const start = (...options) =>
    exec([...runsc(), "bun-privileges", ...options, "5:6", "sh", "-c", show], { cwd: folder({ file: "" }) });
  expect(await start("--chown", "file", "--no-new-privs", "--inherit-groups")).toMatchObject({
    output: `5 6 given CapPrm: ${"0".repeat(16)}\n`,
    status: 0,
  });
  expect(await start("--cap-add", "CHOWN")).toMatchObject({
    output: expect.stringMatching(/^bun-privileges: .*no ambient capabilities.*\n$/),
    status: 125,
  });
});
