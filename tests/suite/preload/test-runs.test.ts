// A whole run of `bun test` under the preload, with each of its flags.
import { expect } from "bun:test";
import { appendFileSync, linkSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { rootTest, spawn, watch } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const TESTS = 38;
const passes = (who, pass = TESTS) => ({
  status: 0,
  pass,
  fail: 0,
  output: expect.stringContaining(`who: ${who}`),
});

rootTest("without the preload, every permission test fails as root", async () => {
  expect(await bunTest(starts.root, project("ordinary", { preload: false }))).toMatchObject({
    status: 1,
    pass: 2,
    fail: 36,
  });
});

for (const [name, start, options, who, env] of [
  ["a checkout owned by root", starts.root, {}, "0:0 root root"],
  ["an owner with no account", starts.root, { owner: "4321:77" }, "4321:77 4321 4321"],
  ["an owner with an account", "accounts", { owner: "2000:77" }, "2000:2000 app app"],
  ["Docker's capabilities", starts.docker, {}, "0:0"],
  ["Docker's capabilities and another owner", starts.docker, { owner: "4321:77", mode: 0o700 }, "4321:77"],
  ["no capabilities", starts.only(), {}, "0:0"],
  ["no_setuid_fixup", starts.noFixup, { owner: "4321:77" }, "4321:77"],
  ["a rootless container", starts.rootless, { owner: "1000:1000" }, "0:0", { HOME: "." }],
  [
    "an ordinary user",
    starts.user(),
    { owner: "1000:1000" },
    "1000:1000",
    { HOME: ".", BUN_PRIVILEGES_USER: "ghost" },
  ],
  ["ambient CAP_DAC_OVERRIDE", starts.ambient("dac_override"), { mode: 0o777 }, "1000:1000", { HOME: "." }],
  [
    "BUN_PRIVILEGES_USER",
    "accounts",
    { mode: 0o777 },
    "2000:2001 app app",
    { BUN_PRIVILEGES_USER: "app:web" },
  ],
  [
    "BUN_PRIVILEGES_USER=root",
    starts.root,
    { owner: "4321:77", mode: 0o777 },
    "0:0",
    { BUN_PRIVILEGES_USER: "root" },
  ],
]) {
  rootTest(`the suite passes with ${name}`, async () => {
    const prefix = start === "accounts" ? starts.accounts() : start;
    expect(await bunTest(prefix, project("ordinary", options), [], env)).toMatchObject(passes(who));
  });
}

rootTest("the suite passes in a 0700 checkout, with Bun under a 0700 home", async () => {
  const closed = project("ordinary", { mode: 0o700 });
  const bun = join(closed.env.HOME, "bun");
  linkSync(stage("bun"), bun);
  expect(await bunTest(starts.root, closed, ["--parallel=2"], { bun })).toMatchObject(passes("0:0"));
});

for (const [owner, who] of [
  [undefined, "0:0"],
  ["4321:77", "4321:77"],
]) {
  for (const [flags, times] of [
    [["--isolate"], 1],
    [["--parallel=2"], 1],
    [["--parallel=2", "--no-isolate"], 1],
    [["--rerun-each=3"], 3],
    [["--concurrent", "./b.test.ts", "./who.test.ts"], 0.5],
  ]) {
    rootTest(`the suite passes as ${who} under ${flags.join(" ")}`, async () => {
      expect(await bunTest(starts.root, project("ordinary", { owner }), flags)).toMatchObject(
        passes(who, TESTS * times),
      );
    });
  }

  rootTest(`as ${who}, a rerun of the last file isn't root, whatever its name`, async () => {
    const source = `import { test, expect } from "bun:test";
      const atTop = await Bun.file("/proc/self/status").text();
      test("bare", async () => {
        for (const text of [atTop, await Bun.file("/proc/self/status").text()]) expect(text).toMatch(/CapEff:\\t0+\\n/);
      });`;
    const result = await bunTest(starts.root, project("ordinary", { owner, files: { "last.ts": source } }), [
      "--rerun-each=2",
      "./last.ts",
    ]);
    expect(result).toMatchObject({ status: 0, pass: 2 });
  });

  rootTest(`as ${who}, a rerun's top-level code isn't root`, async () => {
    const result = await bunTest(starts.root, project("ordinary", { owner }), [
      "--rerun-each=2",
      "./b.test.ts",
    ]);
    expect(result).toMatchObject({ status: 0, pass: 36 });
  });

  rootTest(`as ${who}, --watch passes again after a change`, async () => {
    const watched = project("ordinary", { owner });
    const child = spawn([...starts.root, "bun", "test", "--watch"], watched);
    try {
      const until = watch(child.stderr);
      const summary = async () =>
        (await until(/(\d+) pass\n.*?(\d+) fail\n.*?Ran \d+ tests/s)).slice(1).map(Number);
      expect(await summary()).toEqual([TESTS, 0]);
      appendFileSync(join(watched.cwd, "a.test.ts"), 'test("new", () => expect(1).toBe(1));');
      expect(await summary()).toEqual([TESTS + 1, 0]);
    } finally {
      child.kill("SIGKILL");
    }
  });

  rootTest(`as ${who}, snapshots, coverage and junit reports are written`, async () => {
    const { cwd, env } = project("ordinary", { owner });
    // Where only root can write.
    const flags = [
      "--coverage",
      "--coverage-reporter=lcov",
      `--coverage-dir=${env.HOME}`,
      "--reporter=junit",
    ];
    const result = await bunTest(starts.root, { cwd, env }, [
      ...flags,
      `--reporter-outfile=${env.HOME}/junit.xml`,
    ]);
    expect(result).toMatchObject(passes(who));
    expect(readFileSync(join(env.HOME, "lcov.info"), "utf8")).toContain("SF:permissions.ts");
    expect(readFileSync(join(env.HOME, "junit.xml"), "utf8")).toContain(`tests="${TESTS}"`);
    expect(statSync(join(cwd, "__snapshots__/a.test.ts.snap")).uid).toBe(Number.parseInt(who, 10));
    expect(readdirSync(env.TMPDIR).filter((name) => name.includes("home"))).toEqual([]);
  });
}

for (const [name, start, options, env, message] of [
  [
    "an unknown user",
    starts.root,
    {},
    { BUN_PRIVILEGES_USER: "ghost" },
    /BUN_PRIVILEGES_USER is "ghost"\. No user is named "ghost"/,
  ],
  ["an empty user", starts.root, {}, { BUN_PRIVILEGES_USER: "" }, /Invalid user: ""/],
  [
    "a user who can't read the checkout",
    starts.root,
    { mode: 0o700 },
    { BUN_PRIVILEGES_USER: "5:5" },
    /can't read .*checkout/,
  ],
  ["a user without CAP_SETUID", starts.only(), {}, { BUN_PRIVILEGES_USER: "5:5" }, /--cap-add SETGID/],
  ["no CAP_SETPCAP", starts.without("setpcap"), {}, {}, /--cap-add SETPCAP/],
  [
    "an owner that isn't mapped",
    starts.rootless,
    { owner: "4321:77" },
    {},
    /user namespace.*root means uid 0/s,
  ],
]) {
  for (const flags of [[], ["--parallel=2"]]) {
    rootTest(`${name} stops the run ${flags}`, async () => {
      const result = await bunTest(start, project("ordinary", options), flags, env);
      expect(result).toMatchObject({ status: 1, pass: 0 });
      expect(result.output).toMatch(message);
      expect(result.output).not.toContain("who:");
    });
  }
}

// The helpers go by the libc that opens. Without the JIT none does, as on macOS.
rootTest("on another system, the preload and unprivileged change nothing", async () => {
  const files = {
    "bunfig.toml": '[test]\npreload = ["./darwin.ts", "bun-privileges/preload"]\n',
    "darwin.ts": 'Object.defineProperty(process, "platform", { value: "darwin" });',
    "same.test.ts": `import { test, expect } from "bun:test"; import { unprivileged } from "bun-privileges/test";
      test("same", unprivileged(() => expect(process.getuid()).toBe(0)));`,
  };
  const result = await bunTest(starts.root, project("ordinary", { owner: "5:5", files }), ["same"], {
    BUN_JSC_useJIT: "0",
  });
  expect(result).toMatchObject({ status: 0, pass: 1 });
});

rootTest("for an ordinary user, the preload makes no call that ~@privileged forbids", async () => {
  const files = {
    "bunfig.toml": '[test]\npreload = ["./filter.ts", "bun-privileges/preload"]\n',
    "filter.ts": `(await import("${stage("support/kernel.ts")}")).forbidPrivilegedCalls();`,
  };
  const result = await bunTest(starts.user(), project("ordinary", { owner: "1000:1000", files }), ["who"], {
    HOME: ".",
  });
  expect(result).toMatchObject(passes("1000:1000", 1));
});
