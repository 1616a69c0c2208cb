// BUN_PRIVILEGES_CHOWN: whose files it takes, where, and what it says.
import { expect } from "bun:test";
import { chmodSync } from "node:fs";
import { dirname, join } from "node:path";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, inScratchRoot, notices, ownerOf, project, saw } from "../../support/project.ts";
import { stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const CHOWN = { BUN_PRIVILEGES_CHOWN: "1" };
const shell = async (script, made) => (await exec(["sh", "-ec", script], made)).stdout.trim();

rootTest(
  "BUN_PRIVILEGES_CHOWN prefers the named user, then the owner, and cures root's node_modules",
  async () => {
    for (const [BUN_PRIVILEGES_USER, uid] of [
      ["7:7", 7],
      [undefined, 4321],
    ]) {
      const made = project("parity", { owner: "4321:77" });
      await exec(["chown", "-R", "0:0", "node_modules"], made);
      const result = await bunTest(starts.root, made, [], { BUN_PRIVILEGES_USER, BUN_PRIVILEGES_CHOWN: "1" });
      expect([ownerOf(made.cwd), ownerOf(made.cwd, "node_modules")]).toEqual([uid, uid]);
      expect(saw(result)).toContain('saw nodeModules: "ok"');
    }
  },
);

rootTest(
  "BUN_PRIVILEGES_CHOWN changes nothing if its value is bad, or the user couldn't get there",
  async () => {
    for (const [value, mode, message] of [
      ["yes", 0o755, /Set it to 1/],
      ["1", 0o700, /can't read/],
    ]) {
      const made = project("parity");
      chmodSync(dirname(made.cwd), mode);
      const result = await bunTest(starts.root, made, [], { BUN_PRIVILEGES_CHOWN: value });
      expect([result.status, notices(result), ownerOf(made.cwd)]).toEqual([
        1,
        [expect.stringMatching(message)],
        0,
      ]);
    }
  },
);

for (const [path, isRefused] of [
  ..."/ /root /admin /admin/home /home /etc /etc/app /var /var/lib /opt /tmp /srv /usr/local /usr/local/bin /usr/src"
    .split(" ")
    .map((path) => [path, true]),
  ..."/app /usr/src/app /var/www /home/dev/app /srv/app".split(" ").map((path) => [path, false]),
]) {
  rootTest(`BUN_PRIVILEGES_CHOWN ${isRefused ? "refuses" : "takes"} ${path}`, async () => {
    const { root, result } = await inScratchRoot(path, { BUN_PRIVILEGES_CHOWN: "1" });
    expect(notices(result)).toEqual([
      expect.stringContaining(isRefused ? "the system's own" : `gave 2 files in "${path}"`),
    ]);
    expect([result.status, ownerOf(root + path)]).toEqual(isRefused ? [1, 0] : [0, 65534]);
  });
}

rootTest("BUN_PRIVILEGES_CHOWN means nothing to an ordinary user, even one with a capability", async () => {
  for (const start of [starts.user(), starts.holding(1000, "net_bind_service")]) {
    const made = project("parity", { owner: "1000:1000" });
    const result = await bunTest(start, made, [], { BUN_PRIVILEGES_CHOWN: "1" });
    expect([result.status, notices(result), ownerOf(made.cwd)]).toEqual([0, [], 1000]);
  }
});

for (const flags of [[], ["--isolate"], ["--parallel=2"]]) {
  rootTest(
    `a rootless container's volume keeps its owner, and one line gives the cures ${flags}`,
    async () => {
      const made = project("parity", { owner: "1000:1000" });
      const run = (env) => bunTest([...starts.asVolume(made), ...starts.rootlessPodman()], made, flags, env);
      for (const env of [CHOWN, { ...CHOWN, BUN_PRIVILEGES_USER: "7:7" }]) {
        const result = await run(env);
        expect(notices(result)).toEqual([
          expect.stringMatching(/changed no owner.*uid 0.*--userns=keep-id.*=always/),
        ]);
        expect(saw(result)).toContainEqual(expect.stringMatching(/^saw ids: ."Uid:..0.*CapEff:..0+"/));
      }
      expect(notices(await run({}))).toEqual([
        expect.stringMatching(/^(?!.*CHOWN).*may have been skipped.*keep-id/),
      ]);
      expect(await shell("find . ! -uid 1000", made)).toBe("");

      expect(notices(await run({ BUN_PRIVILEGES_CHOWN: "always" }))).toEqual([
        expect.stringContaining("gave"),
      ]);
      expect(ownerOf(made.cwd)).toBe(165533);
    },
  );

  rootTest(`a rootful job's volume is given, and one line counts it, once ${flags}`, async () => {
    const made = project("parity");
    const count = await shell("mkdir many; (cd many; seq 5000 | xargs touch); find . | wc -l", made);
    const run = async () => notices(await bunTest(starts.asVolume(made), made, flags, CHOWN));
    expect(await run()).toEqual([
      `bun-privileges: gave ${count} files in "${made.cwd}" to nobody (uid 65534).`,
    ]);
    expect(await run()).toEqual([]);
  });
}

rootTest("an idmapped volume keeps its owner, unless the setting is always", async () => {
  const made = project("parity");
  const start = starts.inside(
    "-m",
    `bun ${stage("support/idmap.ts")} ${made.cwd} "0 0 65536"; cd ${made.cwd}`,
  );
  const kept = await bunTest(start, made, [], CHOWN);
  expect([kept.status, notices(kept)]).toEqual([
    0,
    [expect.stringMatching(/changed no owner.*idmapped.*=always/)],
  ]);
  expect(await shell("find . ! -uid 0", made)).toBe("");
  await bunTest(start, made, [], { BUN_PRIVILEGES_CHOWN: "always" });
  expect(ownerOf(made.cwd)).toBe(65534);
});

rootTest("under podman unshare, a folder on the host's own root keeps its owner", async () => {
  const made = project("parity", { owner: "1000:1000" });
  const result = await bunTest(starts.rootlessPodman(), made, [], CHOWN);
  expect(notices(result)).toEqual([expect.stringContaining("changed no owner")]);
  expect(await shell("find . ! -uid 1000", made)).toBe("");
});

rootTest("a copy inside a rootless image is given", async () => {
  const { root, result } = await inScratchRoot("/app", CHOWN, {
    owner: "1000:1000",
    start: starts.rootlessPodman(),
  });
  expect([result.status, ownerOf(root, "app")]).toEqual([0, 165533]);
});

for (const [BUN_PRIVILEGES_USER, expected] of [
  [undefined, "1000:1000 999:999 999:999 1000:33 1000:1000"],
  ["7:7", "7:7 999:999 999:999 7:7 7:7"],
]) {
  rootTest(`a service's files keep their owners, with the user ${BUN_PRIVILEGES_USER}`, async () => {
    const made = project("parity", { owner: "1000:1000" });
    await shell(
      "mkdir -m 700 db uploads; touch db/table built; chown -R 999:999 db; chown 1000:33 uploads",
      made,
    );
    const result = await bunTest(starts.accounts(), made, [], { ...CHOWN, BUN_PRIVILEGES_USER });
    expect(result.status).toBe(0);
    expect(await shell("echo $(stat -c %u:%g . db db/table uploads built)", made)).toBe(expected);
  });
}

rootTest("a person's home is refused, unless it is the test user's", async () => {
  const made = project("parity", { owner: "3000:3000" });
  await shell("mkdir -m 700 .ssh; ln -s checkout ../link", made);
  const run = (home, BUN_PRIVILEGES_USER) =>
    bunTest(starts.accounts({ passwd: `dev:x:3000:3000::${home}:\n` }), made, [], {
      ...CHOWN,
      BUN_PRIVILEGES_USER,
    });
  for (const home of [made.cwd, join(made.cwd, "../link/"), join(made.cwd, ".ssh")]) {
    const result = await run(home, "app");
    expect([result.status, notices(result)]).toEqual([1, [expect.stringContaining('home of "dev"')]]);
  }
  expect([ownerOf(made.cwd), ownerOf(made.cwd, ".ssh")]).toEqual([3000, 0]);
  expect((await run(made.cwd, undefined)).status).toBe(0);
});

rootTest("an entry that can't be changed is counted, and the run goes on", async () => {
  const made = project("parity");
  await shell(
    "touch program; chown 8 . program; chmod 2755 program; ln ../checkout/a.test.ts ../outside",
    made,
  );
  const env = { ...CHOWN, BUN_PRIVILEGES_USER: "7:7" };
  const result = await bunTest(starts.without("fowner"), made, [], env);
  const line = expect.stringMatching(
    /gave \d+ files.*Skipped 1, .*a.test.ts.*Couldn't change 1\..*program.*FOWNER/,
  );
  expect([result.status, notices(result), ownerOf(made.cwd)]).toEqual([0, [line], 7]);

  const unable = await bunTest(starts.without("chown"), project("parity"), [], env);
  expect([unable.status, notices(unable)]).toEqual([
    0,
    [expect.stringMatching(/gave 0 files.*--cap-add CHOWN/)],
  ]);
});
