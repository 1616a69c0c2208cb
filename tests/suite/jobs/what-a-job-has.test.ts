// A job of spawnAs is the user, and has just what it was given. The release check runs this under other shells too.
import { expect } from "bun:test";
import { chmodSync, chownSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { programs } from "../../support/command.ts";
import { bare, resting, rootTest } from "../../support/harness.ts";
import { withJobs } from "../../support/jobs.ts";
import { bunTest, project } from "../../support/project.ts";
import { APP } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const stateOfJob = async (_, { everything, job, parse }, user) => {
  const before = everything();
  const state = parse(await job(user, ["cat", "/proc/self/status"]));
  return [state, Bun.deepEquals(before, everything())];
};

for (const [name, start] of [
  ["root", starts.extraGroups],
  ["no_setuid_fixup", starts.noFixup],
  ["ambient capabilities", [...starts.noFixup, "--inh-caps=+chown", "--ambient-caps=+chown"]],
  ["the least capabilities", starts.only("setuid", "setgid", "kill")],
  ["no_new_privs", [...starts.only("setuid", "setgid", "kill"), "--no-new-privs"]],
]) {
  for (const rests of [false, true]) {
    rootTest(`a job is the user with no capability, from ${name}${rests ? ", at rest" : ""}`, async () => {
      expect(await withJobs(stateOfJob, "app", { start, rests })).toMatchObject([APP, true]);
    });
  }
}

rootTest("a job can be the resting user, or have IDs above 2^31", async () => {
  expect(await withJobs(stateOfJob, "7:7")).toMatchObject([bare(7), true]);
  expect(await withJobs(stateOfJob, "4294967294:2147483648")).toMatchObject([
    bare(2 ** 32 - 2, 2 ** 31),
    true,
  ]);
});

rootTest("an account whose name is the user's number doesn't take its place", async () => {
  const accounts = { passwd: "2000:x:0:0::/:\n", group: "2000:x:0:\n" };
  expect(await withJobs(stateOfJob, "app", { accounts })).toMatchObject([APP, true]);
});

rootTest("a process without privilege may name itself", async () => {
  const start = [...starts.user(2000).slice(0, 3), "--init-groups", "--inh-caps=+chown"];
  expect(await withJobs(stateOfJob, "app", { start, rests: false })).toMatchObject([APP, true]);
});

rootTest("under the preload a test may name its own user, and in privileged any other", async () => {
  const files = {
    "own.test.ts": `import { spawnAs } from "bun-privileges";
      import { privileged } from "bun-privileges/test";
      const who = (user) => spawnAs(user, ["sh", "-c", "echo $(id -u) $(id -G)"]).stdout.text();
      test("itself", async () => expect(await who("4321:77")).toBe("4321 77\\n"));
      test("no other", () => expect(() => who("5:5")).toThrow("wrap the test in privileged"));
      test("privileged", privileged(async () => expect(await who("5:5")).toBe("5 5\\n")));`,
  };
  const made = project("ordinary", { owner: "4321:77", files });
  expect(await bunTest(starts.extraGroups, made, ["own"])).toMatchObject({ status: 0, pass: 3 });
});

const variablesOfJob = async (_, { job }, [user, env]) => {
  const entries = (await job(user, ["/bin/cat", "/proc/self/environ"], { env })).split("\0").slice(0, -1);
  // Shells add these of their own accord.
  const given = entries.filter((entry) => !/^(PWD|SHLVL|_)=/.test(entry));
  return Object.fromEntries(given.map((entry) => entry.split(/=(.*)/s, 2)));
};
const PATH = "/usr/local/bin:/usr/bin:/bin";
const USUAL = { PATH, HOME: "/home/app", USER: "app", LOGNAME: "app" };

rootTest("a job has PATH and its account's variables, and none of the server's", async () => {
  const env = { SECRET: "the server's" };
  expect(await withJobs(variablesOfJob, ["app"], { env })).toEqual(USUAL);
  expect(await withJobs(variablesOfJob, ["4321:77"], { env })).toEqual({ PATH, HOME: "/" });
});

const TEXTS = [
  "",
  " a  b ",
  "$(id) `id` $HOME",
  "'\"\\",
  "a\nb\n",
  "*",
  "-n",
  "a=b",
  "é😀\ufffd",
  "\x01\x7f\x81",
];

rootTest("arguments and values stay text, exactly", async () => {
  const env = {
    ...Object.fromEntries(TEXTS.map((text, at) => [`TEXT_${at}`, text])),
    ...{ HOME: "/elsewhere", PATH: "/nowhere", TMPDIR: "/own", LD_LIBRARY_PATH: "/own/lib" },
    ...{ JOB_0: "own", JOB_5: "own too", OLDPWD: "/tmp", IFS: "T=_" },
  };
  expect(await withJobs(variablesOfJob, ["app", env])).toEqual({ ...USUAL, ...env });
  const body = (_, { job }, texts) => job("app", ["/usr/bin/printf", "[%s]", ...texts]);
  expect(await withJobs(body, TEXTS)).toBe(TEXTS.map((text) => `[${text}]`).join(""));
});

rootTest("a job takes thousands of variables, and passes over an undefined one", async () => {
  const env = Object.fromEntries(Array.from({ length: 3000 }, (_, at) => [`NAME_${at}`, `${at}`]));
  expect(await withJobs(variablesOfJob, ["app", env])).toEqual({ ...USUAL, ...env });
  const body = (_, { job }) =>
    job("app", ["sh", "-c", "echo $HOME; env | grep -c ^A="], { env: { HOME: undefined, A: undefined } });
  expect(await withJobs(body)).toBe("/home/app\n0\n");
});

rootTest("no value is on a command line, and no variable is set before the user has changed", async () => {
  const log = join(folder(), "log");
  const start = [...starts.root, "strace", "-f", "-v", "-s", "999", "-o", log, "-e", "trace=execve"];
  await withJobs((_, { job }) => job("app", ["/bin/true"], { env: { TOKEN: `sec${"ret"}` } }), null, {
    start,
  });
  const calls = [...readFileSync(log, "utf8").matchAll(/execve\("([^"]*)", \[(.*?)\], \[(.*?)\]/g)].slice(-3);
  const seen = calls.map(([, path, args, env]) => [path, args.includes("secret"), env.includes('"TOKEN=')]);
  expect(seen).toEqual([
    ["/usr/bin/setpriv", false, false],
    ["/bin/sh", false, false],
    ["/bin/true", false, true],
  ]);
});

rootTest("a setpriv or sh on the server's PATH, or on the job's, isn't run", async () => {
  const planted = programs({ setpriv: "#!/bin/sh\necho planted", sh: "#!/bin/sh\necho planted" });
  const body = (_, { job }, PATH) => {
    process.env.PATH = PATH;
    return job("app", ["/usr/bin/id", "-u"], { env: { PATH } });
  };
  expect(await withJobs(body, planted, { start: ["env", `PATH=${planted}`] })).toBe("2000\n");
});

rootTest("a job has none of the server's descriptors, and a session of its own", async () => {
  const start = starts.inShell("exec 7< /etc/passwd");
  const body = async (library, { fs }) => {
    fs.openSync("/etc/passwd", "r");
    Bun.serve({ hostname: "127.0.0.1", port: 0, fetch() {} });
    const job = library.spawnAs("app", ["/bin/ls", "-l", "/proc/self/fd"]);
    const links = (await job.stdout.text()).match(/\d+ -> [\w/]+/g);
    const leader = library.spawnAs("app", ["/bin/cat", "/proc/self/stat"]);
    const [, , , , group, session, terminal] = (await leader.stdout.text()).split(" ").map(Number);
    return [links, group - leader.pid, session - leader.pid, terminal];
  };
  expect(await withJobs(body, null, { start })).toEqual([
    ["0 -> /dev/null", "1 -> socket", "2 -> /dev/null", expect.stringMatching(/^3 -> \/proc\/\d+\/fd$/)],
    ...[0, 0, 0],
  ]);
});

/** A folder that only app can enter, in one that holds a folder of root's, a file, and a link into app's. */
function folders() {
  const top = folder({ "app's $(id)/deep/.keep": "", "root/.keep": "", file: "" });
  const own = join(top, "app's $(id)");
  chownSync(own, 2000, 2000);
  for (const path of [own, join(top, "root")]) chmodSync(path, 0o700);
  symlinkSync(join(own, "deep"), join(top, "link"));
  return { top, own };
}

rootTest("a job starts in /, or in its cwd, which is read as the kernel reads a path", async () => {
  const { top, own } = folders();
  const body = (_, { job }, cwds) =>
    Promise.all([undefined, ...cwds].map((cwd) => job("app", ["/bin/pwd", "-P"], { cwd })));
  // The last one is the shell's own, and not the server's.
  const cwds = [own, "app's $(id)", "link/..", "/proc/self/cwd"];
  expect(await withJobs(body, cwds, { cwd: top })).toEqual(["/\n", ...Array(3).fill(`${own}\n`), "/\n"]);
});

rootTest("a cwd that the user can't enter throws", async () => {
  const body = (library, { attempt, states }) => [
    ["root", "missing", "file"].map((cwd) => attempt(() => library.spawnAs("app", ["true"], { cwd }))),
    states(),
  ];
  const message = expect.stringMatching(/^Cannot start a job as app .*can't enter/);
  expect(await withJobs(body, null, { cwd: folders().top })).toMatchObject([
    ["EACCES", "ENOENT", "ENOTDIR"].map((code) => ({ code, message, rolledBack: true })),
    [resting(7)],
  ]);
});

rootTest("a job whose folder passes the early check, but not the shell's, doesn't run", async () => {
  const body = async (library, { fs }) => {
    const job = library.spawnAs("app", ["echo", "ran"], { cwd: `/proc/self/fd/${fs.openSync("/", "r")}` });
    return [await job.stdout.text(), (await job.exited) > 0];
  };
  expect(await withJobs(body)).toEqual(["", true]);
});

rootTest("stdio takes keywords and descriptors, and a missing program gives 127", async () => {
  const cwd = folder();
  chmodSync(cwd, 0o777);
  const body = async (library, { fs }) => {
    const stdout = library.withFilesystemUser("app", () => fs.openSync("out", "w"));
    const job = library.spawnAs("app", ["sh", "-c", "cat; echo error >&2"], {
      stdin: "pipe",
      stdout,
      stderr: "pipe",
    });
    job.stdin.write("input");
    await job.stdin.end();
    const errors = await job.stderr.text();
    await job.exited;
    return [fs.readFileSync("out", "utf8"), errors, await library.spawnAs("app", ["missing"]).exited];
  };
  expect(await withJobs(body, null, { cwd })).toEqual(["input", "error\n", 127]);
});

rootTest("a job keeps the umask", async () => {
  const start = starts.inShell("umask 027");
  expect(await withJobs((_, { job }) => job("app", ["sh", "-c", "umask"]), null, { start })).toMatch(
    /^0?027\n/,
  );
});
