// Each case runs as an ordinary user and as root under the preload. The two must agree.
import { expect } from "bun:test";
import { chmodSync, existsSync, linkSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, inScratchRoot, notices, ownerOf, project, saw } from "../../support/project.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const OURS = "bun-privileges/preload";
const bunfig = (...preloads) => ({ "bunfig.toml": `[test]\npreload = ${JSON.stringify(preloads)}\n` });

/** The account dev (3000), who also stands in for nobody, and how to start a run as that user. */
function developer(name = "dev") {
  const HOME = folder({ ".gitconfig": "[user]\nname = Dev\n" });
  Bun.spawnSync(["chown", "-R", "3000:3000", HOME]);
  const accounts = starts.accounts({ passwd: `${name}:x:3000:3000::${HOME}:/bin/sh\n` });
  const start = [...accounts, "setpriv", "--reuid=3000", "--regid=3000", "--init-groups"];
  return {
    accounts,
    asUser: (made, flags) => bunTest(start, made, flags, { HOME, USER: name, LOGNAME: name }),
  };
}

for (const flags of [[], ["--isolate"], ["--parallel=2"], ["--rerun-each=2"]]) {
  for (const [where, owner, name, variables] of [
    ["a user's checkout", "3000:3000", "dev", ""],
    ["root's checkout, with BUN_PRIVILEGES_CHOWN", undefined, "nobody", "BUN_PRIVILEGES_CHOWN=1"],
  ]) {
    rootTest(`a suite sees no difference in ${where} ${flags}`, async () => {
      const { accounts, asUser } = developer(name);
      const files = { ".env.test": `FROM_ENV_FILE=yes\n${variables}\n` };
      const expected = saw(await asUser(project("parity", { owner: "3000:3000", files }), flags));
      expect(expected).toEqual(
        expect.arrayContaining(['saw setuid: "EPERM"', "saw tar: 0", 'saw git: "user.name=Dev\\n"']),
      );
      const result = await bunTest(accounts, project("parity", { owner, files }), flags);
      const said = owner
        ? []
        : [expect.stringMatching(/: gave \d+ files in ".*checkout" to nobody \(uid 3000\)\.$/)];
      expect([saw(result), notices(result), result.status]).toEqual([expected, said, 0]);
    });
  }

  rootTest(`reports are the owner's, whose own run then works ${flags}`, async () => {
    const { accounts, asUser } = developer();
    const made = project("parity", { owner: "3000:3000" });
    const all = [
      ...flags,
      "--coverage",
      "--coverage-reporter",
      "lcov",
      "--coverage-dir=out/coverage",
      "--reporter=junit",
      "--reporter-outfile=junit.xml",
    ];
    expect((await bunTest(accounts, made, all)).status).toBe(0);
    // Under --parallel, a process that never loads the preload replaces lcov.info.
    const reports = [
      "out",
      "out/coverage",
      "junit.xml",
      ...(`${flags}`.includes("parallel") ? [] : ["out/coverage/lcov.info"]),
    ];
    expect(reports.map((path) => ownerOf(made.cwd, path))).toEqual(reports.map(() => 3000));
    expect(await asUser(made, all)).toMatchObject({
      status: 0,
      output: expect.not.stringMatching(/EACCES: |Failed/),
    });
  });

  rootTest(
    `in root's checkout, one line says that a test saw uid 0, and nothing changes hands ${flags}`,
    async () => {
      const made = project("parity");
      const result = await bunTest(starts.root, made, flags);
      expect(saw(result)).toContain("saw guard: true");
      expect(notices(result)).toEqual([
        expect.stringMatching(/may have been skipped.*BUN_PRIVILEGES_CHOWN=1/),
      ]);
      expect(ownerOf(made.cwd)).toBe(0);
    },
  );

  rootTest(`one line says to list the preload first ${flags}`, async () => {
    const made = (...preloads) =>
      project("parity", { owner: "4321:77", files: { ...bunfig(...preloads), "own.ts": "export {};" } });
    const late = await bunTest(starts.root, made("./own.ts"), [...flags, "--preload", OURS]);
    expect(notices(late)).toEqual([expect.stringContaining("first in bunfig.toml")]);
    expect(notices(await bunTest(starts.root, made(OURS, "./own.ts"), flags))).toEqual([]);
  });
}

rootTest("a suite that never asks for the uid hears nothing, even if a privileged test does", async () => {
  const source = `import { privileged } from "bun-privileges/test"; test("a", privileged(() => expect(process.getuid()).toBe(0)));`;
  const result = await bunTest(starts.root, project("parity", { files: { "own.test.ts": source } }), ["own"]);
  expect([result.pass, notices(result)]).toEqual([1, []]);
});

rootTest("a report where only root can write is still written, and is the user's", async () => {
  const made = project("parity", { owner: "4321:77" });
  await bunTest(starts.root, made, ["--reporter=junit", `--reporter-outfile=${made.env.HOME}/junit.xml`]);
  expect(statSync(join(made.env.HOME, "junit.xml"))).toMatchObject({ uid: 4321, gid: 77 });
});

for (const flags of [[], ["--no-ffi-cc"]]) {
  rootTest(`privileged has root and root's home, and a scope for root still works ${flags}`, async () => {
    const source = `import { homedir } from "node:os"; import { withUser } from "bun-privileges"; import { privileged } from "bun-privileges/test";
      const look = () => [process.getuid(), homedir() === process.env.HOME, homedir().endsWith("/home"), \`\${Bun.spawnSync(["printenv", "USER"]).stdout}\`];
      test("a", privileged(() => expect(look()).toEqual([0, true, true, "root\\n"])));
      test("b", () => expect(look()).toEqual([4321, true, false, "4321\\n"]));
      test("c", () => expect(withUser("${flags.length ? "7:7" : "0:0"}", process.getuid)).toBe(${flags.length ? 7 : 0}));`;
    const made = project("parity", { owner: "4321:77", files: { "own.test.ts": source } });
    expect(await bunTest(starts.root, made, ["own"], { bun: ["bun", ...flags] })).toMatchObject({
      status: 0,
      pass: 3,
    });
  });
}

rootTest(
  "a Bun under a 0700 home, and a closed temporary folder, each get one line with the cure",
  async () => {
    const made = project("parity", { owner: "4321:77" });
    const bun = join(made.env.HOME, "bun");
    linkSync(stage("bun"), bun);
    expect(notices(await bunTest(starts.root, made, ["--isolate"], { bun }))).toEqual([
      expect.stringMatching(/can't reach .*home\/bun.*Install Bun/),
    ]);

    chmodSync(made.env.TMPDIR, 0o700);
    const { accounts } = developer();
    const cure = [expect.stringMatching(/can't write to .*tmp.*set TMPDIR/)];
    expect(notices(await bunTest(accounts, made, [], { BUN_PRIVILEGES_USER: "dev" }))).toEqual(cure);
    const { result } = await inScratchRoot("/app", { BUN_PRIVILEGES_USER: "7:7" }, { tmpMode: 755 });
    expect([result.status, notices(result)]).toEqual([1, cure]);
  },
);

const MOCKS = `
  import { jest, mock, spyOn } from "bun:test";
  const fail = () => { throw new Error("a mock was called"); };
  const fs = process.getBuiltinModule("node:fs");
  globalThis.status ??= ((read) => () => read("/proc/self/status", "utf8"))(fs.readFileSync);
  for (const name of Object.keys(fs).filter((name) => name.endsWith("Sync"))) spyOn(fs, name).mockImplementation(fail);
  for (const name of ["createRequire", "syncBuiltinESMExports"]) spyOn(process.getBuiltinModule("node:module"), name).mockImplementation(fail);
  for (const name of ["node:fs", "node:path"]) mock.module(name, () => ({ accessSync: fail, statSync: fail, join: fail }));
  for (const [name, value] of Object.entries({ platform: "win32", arch: "arm64", pid: 1, cwd: fail, exit() {}, getuid: () => 1000, geteuid: () => 1000 })) {
    Object.defineProperty(process, name, { value, configurable: true });
  }
  Bun.sleepSync = fail;`;
const CHECK = `import { expect, jest, mock, spyOn, test } from "bun:test";
  import { privileged, unprivileged } from "bun-privileges/test";
  const fs = process.getBuiltinModule("node:fs");
  for (const name of ["accessSync", "statSync", "mkdtempSync", "rmdirSync"]) spyOn(fs, name).mockImplementation(() => { throw new Error("a spy was called"); });
  const isAble = () => !/CapEff:\\t0+\\n/.test(status());
  test("bare", () => expect(isAble()).toBe(false));
  test("able", privileged(() => expect(isAble()).toBe(true)));
  test("other", unprivileged(() => expect(status()).toContain("Uid:\\t7"), { user: "7:7" }));
  test("fake timers", () => { jest.useFakeTimers(); privileged(() => expect(isAble()).toBe(true))(); jest.useRealTimers(); });
  test("no FFI", () => mock.module("bun:ffi", () => ({ ptr: null, cc: null, read: null, dlopen: null, toArrayBuffer: null })));`;

for (const owner of [undefined, "4321:77"]) {
  for (const order of [
    ["./mocks.ts", OURS],
    [OURS, "./mocks.ts"],
  ]) {
    rootTest(`mocks change nothing, with preloads ${order} and owner ${owner}`, async () => {
      const made = project("parity", {
        owner,
        files: { ...bunfig(...order), "mocks.ts": MOCKS, "own.test.ts": CHECK },
      });
      expect(await bunTest(starts.root, made, ["own", "--rerun-each=3"])).toMatchObject({
        status: 0,
        pass: 15,
      });
    });
  }
}

for (const [name, prelude] of Object.entries({
  "a spy that is restored after each test": 'spyOn(fs, "statSync"); afterEach(() => mock.restore());',
  "a stub that answers root": "fs.statSync = () => ({ uid: 0, gid: 0 });",
  "a filesystem in memory":
    'for (const name in fs) if (name.endsWith("Sync")) fs[name] = () => ({ uid: 0, gid: 0 });',
})) {
  rootTest(`${name}, set before the helpers load, doesn't change who a test runs as`, async () => {
    const source = `import { afterEach, expect, mock, spyOn, test } from "bun:test";
      const fs = process.getBuiltinModule("node:fs"); ${prelude}
      const { unprivileged } = await import("bun-privileges/test");
      test.each([1, 2])("a", unprivileged(async () => expect(await Bun.file("/proc/self/status").text()).toContain("Uid:\\t4321")));`;
    const made = project("parity", { preload: false, owner: "4321:77", files: { "own.test.ts": source } });
    expect(await bunTest(starts.root, made, ["own"])).toMatchObject({ status: 0, pass: 2 });
    expect(readdirSync(made.env.TMPDIR).filter((name) => name.includes("home"))).toEqual([]);
  });
}

rootTest("a mocked process.exit doesn't let a run go on as root", async () => {
  const files = { ...bunfig("./mocks.ts", OURS), "mocks.ts": MOCKS, "own.test.ts": 'Bun.write("ran", "");' };
  const made = project("parity", { files });
  const result = await bunTest(starts.root, made, ["own"], { BUN_PRIVILEGES_USER: "ghost" });
  expect([result.status, notices(result).length, existsSync(join(made.cwd, "ran"))]).toEqual([1, 1, false]);
});

rootTest("under --parallel the line is said once, even after the worker that said it has ended", async () => {
  const ask = (ms) =>
    `test("a", async () => expect(await Bun.sleep(${ms}).then(() => process.getuid())).toBe(0));`;
  const made = project("parity", { files: { "own-a.test.ts": ask(0), "own-b.test.ts": ask(500) } });
  for (let round = 0; round < 2; round++) {
    expect(notices(await bunTest(starts.root, made, ["own", "--parallel=2"]))).toHaveLength(1);
  }
});

const STREAMS = `import { unprivileged } from "bun-privileges/test";
  test("a", unprivileged(() => {
    for (const name of ["stdout", "stderr"]) {
      require("node:fs").appendFileSync("/dev/" + name, "opened\\n");
      expect(Bun.spawnSync(["sh", "-c", "echo opened > /dev/" + name], { stdout: "inherit", stderr: "inherit" }).exitCode).toBe(0);
    }
  }));`;

for (const preload of [true, false]) {
  rootTest(
    `/dev/stdout opens if it is a pipe, and other outputs keep their modes, preload ${preload}`,
    async () => {
      const made = project("parity", { preload, owner: "4321:77", files: { "own.test.ts": STREAMS } });
      const piped = await bunTest(["sh", "-c", '"$@" 2>&1 | cat', "sh"], made, ["own"]);
      expect([piped.pass, piped.output.match(/^opened$/gm)?.length]).toEqual([1, 4]);

      const script = `cd ${made.env.HOME}; mkfifo fifo; mknod null c 1 3; touch log; chmod 600 *
      exec <> fifo > log 2> null; cd ${made.cwd}; bun test own`;
      await exec(["sh", "-c", script], made);
      for (const name of ["fifo", "null", "log"]) {
        const { uid, mode } = statSync(join(made.env.HOME, name));
        expect([uid, mode & 0o777]).toEqual([0, 0o600]);
      }
    },
  );
}

rootTest("removing a temporary HOME follows no link, and enters no mount", async () => {
  const prelude = `import { privileged } from "bun-privileges/test"; const { HOME } = process.env;
    const sh = (script) => expect(Bun.spawnSync(["sh", "-ec", script, HOME]).exitCode).toBe(0);`;
  for (const [body, left] of [
    ['() => sh("rmdir $0; ln -s $PWD/keep $0")', []],
    ["() => sh(\"mkdir -p $0/a/b; ln -s $PWD/keep $0/a; touch $0/a/b/$(printf '\\\\351')\")", []],
    ['privileged(() => sh("mkdir $0/mount; touch $0/file; mount --bind keep $0/mount"))', ["mount"]],
  ]) {
    const made = project("parity", { files: { "own.test.ts": `${prelude} test("a", ${body});` } });
    await exec(["sh", "-c", "mkdir keep; touch keep/file; chown -R 4321:77 ."], made);
    expect(await bunTest(starts.inside("-m", ""), made, ["own"])).toMatchObject({ status: 0, pass: 1 });
    expect(existsSync(join(made.cwd, "keep/file"))).toBe(true);
    const homes = readdirSync(made.env.TMPDIR).filter((name) => name.includes("home"));
    expect(homes.map((home) => readdirSync(join(made.env.TMPDIR, home)))).toEqual(left.length ? [left] : []);
  }
});
