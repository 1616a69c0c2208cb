// The command starts Bun outside the app's folders, and comes back to the working directory.
import { expect } from "bun:test";
import { readFileSync, statSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { launch, line, programs } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { apart, commandIn, folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const CONFIGS = ["package.json", "tsconfig.json", "jsconfig.json", "bunfig.toml", ".env"];
// mksh would keep them to itself.
const TAKE_ALL = ["bash", "-c", 'exec "$@" 3< /usr 4<&3 5<&3 6<&3 7<&3 8<&3 9<&3', "bash"];
const WHERE = ["app", "sh", "-c", "id -u; pwd -P"];

/** An app below a folder of its own, which isn't above the command. `script` runs in both. */
async function app(script) {
  const top = apart("app");
  const made = await exec(["sh", "-ec", `mkdir app; for at in . app; do (cd $at; ${script}); done`], {
    cwd: top,
  });
  expect(made).toMatchObject({ status: 0 });
  return join(top, "app");
}

const withFifos = () => app(`mkfifo fifo; for name in ${CONFIGS.join(" ")}; do ln -s fifo $name; done`);

rootTest("before the drop, no file is opened in the working directory or above it", async () => {
  const cwd = await app(`for name in ${CONFIGS.join(" ")}; do echo {} > $name; done; mkdir node_modules`);
  const log = join(folder(), "log");
  // -y adds the path behind each descriptor, so a relative name shows too.
  const start = ["strace", "-fy", "-o", log, "-e", "trace=open,openat,openat2,setresuid"];
  const args = ["--cap-add", "NET_BIND_SERVICE", "--no-new-privs", ...WHERE];
  expect(await launch(args, { cwd, start })).toMatchObject({ output: `2000\n${cwd}\n` });
  const [asRoot, ...dropped] = readFileSync(log, "utf8").split("setresuid(2000");
  const opened = asRoot.match(/(?<=\) += \d+<).*(?=>$)/gm);
  expect([dropped.length > 0, opened.includes("/etc/passwd")]).toEqual([true, true]);
  // That one is the shell's way back.
  expect(opened.filter((path) => path.startsWith(join(cwd, "..")))).toEqual([cwd]);
});

rootTest(
  "a FIFO in a config file's place doesn't hang the start, however the command and Bun are found",
  async () => {
    const cwd = await withFifos();
    symlinkSync(stage(), join(cwd, "tools"));
    for (const options of [
      {},
      { start: starts.only("setuid", "setgid") },
      { start: TAKE_ALL },
      { by: [relative(cwd, stage("bun-privileges"))] },
      { by: [stage("bun-privileges")], env: { PATH: "tools:/usr/bin" } },
      { env: { LD_LIBRARY_PATH: "/usr/lib:", LD_PRELOAD: "libanl.so.1", TMPDIR: "." } },
    ]) {
      const result = await launch(WHERE, { cwd, timeout: 20_000, ...options });
      expect(result).toMatchObject({ output: `2000\n${cwd}\n`, status: 0 });
    }
  },
);

rootTest("a link to standard input in a config file's place takes none of the command's input", async () => {
  const cwd = await app("ln -s /proc/self/fd/0 package.json; ln -s /proc/self/fd/0 tsconfig.json");
  const start = ["sh", "-c", 'echo input | "$@"', "sh"];
  expect((await launch(["app", "cat"], { cwd, start })).output).toBe("input\n");
});

rootTest("the way back is no path, which the user could swap meanwhile", async () => {
  const top = folder({ "app/file": "", "other/file": "" });
  const bun = `#!/bin/sh\nmv ${top}/app ${top}/moved; ln -s other ${top}/app; exec ${stage("bun")} "$@"`;
  const options = { cwd: `${top}/app`, env: { PATH: `${programs({ bun })}:${stage()}:/usr/bin` } };
  expect((await launch(["--chown", "file", ...WHERE], options)).output).toBe(`2000\n${top}/moved\n`);
  expect(["moved", "other"].map((name) => statSync(join(top, name, "file")).uid)).toEqual([2000, 0]);
});

rootTest("the command has the PWD that it came with, and no descriptor of ours", async () => {
  const cwd = folder({ "real/.keep": "" });
  symlinkSync("real", join(cwd, "link"));
  const start = starts.inShell("cd link; export PWD OLDPWD");
  expect((await launch(["app", "printenv", "PWD", "OLDPWD"], { cwd, start })).output).toBe(
    `${cwd}/link\n${cwd}\n`,
  );
  expect((await launch(["app", "ls", "/proc/self/fd"])).output).toBe("0\n1\n2\n3\n");
});

for (const [name, start] of Object.entries({
  "a folder that has been deleted": () => starts.inShell('rm file; rmdir "$PWD"'),
  "a folder that root can enter, but not read": () => [
    ...starts.inShell("chown 7 .; chmod 711 ."),
    ...starts.only("setuid", "setgid"),
  ],
  "a folder below one that is closed to root": () => [
    ...starts.inShell("chown 7 ..; chmod 700 .."),
    ...starts.only("setuid", "setgid"),
  ],
  "a folder that a mount has since covered": () =>
    starts.inside("-m", 'mount -t tmpfs -o mode=755 none "$PWD"'),
  "a folder whose name has a colon, a star and a line end": () => starts.inShell('mv "$PWD" "$PWD: *\n"'),
  "a folder whose path is longer than PATH_MAX": () =>
    starts.inShell(
      `cd ..; for _ in $(seq 20); do mkdir ${"x".repeat(250)}; cd -P x*; done; mv "$APP" app; cd -P app; unset OLDPWD PWD`,
    ),
  "a folder, with descriptor 9 in use": () => starts.inShell("exec 9< /usr"),
  "a folder, with descriptors 3 to 9 in use": () => TAKE_ALL,
  "a folder, as the user and without /proc/self/fd": () => [
    ...starts.inside("-m", "mount -t tmpfs none /proc/$$/fd"),
    ...starts.user(2000),
  ],
})) {
  rootTest(`the command starts in ${name}`, async () => {
    const cwd = join(folder({ "app/file": "" }), "app");
    const { ino } = statSync(cwd);
    const env = { PATH: `:${stage()}:/usr/bin`, LD_LIBRARY_PATH: "/usr/lib:", APP: cwd };
    const options = { cwd, env, start: start(), by: [commandIn(stage())] };
    const { stdout, stderr } = await launch(["app", "stat", "-c", "%i", "."], options);
    expect([stdout, stderr.includes("bun-privileges:")]).toEqual([`${ino}\n`, false]);
  });
}

rootTest("a library with a relative path is found for Bun too", async () => {
  const cwd = folder({ "lib/own.so": "" });
  for (const variables of [
    ["LD_PRELOAD=lib/own.so"],
    ["LD_PRELOAD=own.so", "LD_LIBRARY_PATH=/usr/lib:lib"],
    ["LD_PRELOAD=own.so", "LD_LIBRARY_PATH=/usr/lib;lib"],
  ]) {
    const { stdout, stderr } = await launch(["app", "id", "-u"], { cwd, start: ["env", ...variables] });
    // glibc's loader says why it passed over the file, for each program that it starts.
    expect([stdout, [...new Set(stderr.match(/(?<=preloaded \().*(?=\))/g))]]).toEqual([
      "2000\n",
      ["file too short"],
    ]);
  }
});

/** Where the command starts the bun on PATH, which here stands for a version manager's shim. */
async function whereBunStarts(start, variables = []) {
  const cwd = folder();
  const shim = programs({ bun: '#!/bin/sh\necho "shim in $(pwd -P)"' });
  const by = ["env", `PATH=${shim}:/usr/bin`, ...variables, stage("bun-privileges")];
  const { stdout, stderr } = await launch(["app", "true"], { cwd, start, by });
  // Each loader has its own words for a library that is missing.
  if (variables.length === 0) expect(stderr).toBe("");
  return { "shim in /\n": "/", [`shim in ${cwd}\n`]: "the working directory" }[stdout];
}

/** An ordinary user, for whom /proc shows this status. */
function withStatus(status, mode = 644) {
  const file = join(folder({ status }), "status");
  return [
    ...starts.inside("-m", `chmod ${mode} ${file}; mount --bind ${file} /proc/$$/status`),
    ...starts.user(),
  ];
}

const [UID, NO_CAPABILITY] = ["Uid:\t7\t7\t7\t7\n", `CapPrm:\t${"0".repeat(16)}\n`];

for (const [name, start, place] of [
  ["an ordinary user", starts.user, "the working directory"],
  [
    "a user in a rootless container",
    () => [...starts.rootlessPodman(), ...starts.user()],
    "the working directory",
  ],
  ["a user who has gid 0", () => starts.user(1000, 0), "the working directory"],
  ["root", () => starts.root, "/"],
  ["root with no capability", starts.only, "/"],
  ["root of a rootless container", () => starts.rootless, "/"],
  ["such a root with no capability", () => [...starts.rootless, "setpriv", "--securebits=+noroot"], "/"],
  ["a user with CAP_SETUID", () => starts.holding(7, "setuid"), "/"],
  ["a user with any other capability", () => starts.holding(7, "dac_override"), "/"],
  ["the host's root, unmapped", () => starts.hostRoot(""), "/"],
  ["the host's root, mapped to a user", () => ["unshare", "--map-user=1000"], "/"],
  ["nobody, who may be unmapped", () => starts.user(65534), "/"],
  ["a user who can't read its status", () => withStatus(UID + NO_CAPABILITY, 600), "/"],
  ["a user whose status has no uid", () => withStatus(NO_CAPABILITY), "/"],
  ["a user whose status has no capabilities", () => withStatus(UID), "/"],
]) {
  rootTest(`for ${name}, Bun starts in ${place}`, async () => {
    expect(await whereBunStarts(start())).toBe(place);
  });
}

rootTest("an ordinary user's bun may be a shim that needs the project's version file", async () => {
  const bun = `#!/bin/sh\n[ -f .bun-version ] && exec ${stage("bun")} "$@"; echo No version is set; exit 1`;
  const options = {
    cwd: folder({ ".bun-version": "" }),
    env: { PATH: `${programs({ bun })}:/usr/bin` },
    by: [stage("bun-privileges")],
  };
  const outputOf = async (start) => (await launch(["app", "id", "-u"], { ...options, start })).output;
  expect([await outputOf(starts.user(2000)), await outputOf(starts.root)]).toEqual([
    "2000\n",
    "No version is set\n",
  ]);
});

for (const [variable, place] of [
  ["LD_LIBRARY_PATH=/usr/lib;lib", "the working directory"],
  ["LD_LIBRARY_PATH=$LD_LIBRARY_PATH:/usr/lib", "the working directory"],
  ["LD_LIBRARY_PATH=$LIB", "the working directory"],
  ["LD_LIBRARY_PATH=$ORIGINAL/lib", "the working directory"],
  ["LD_LIBRARY_PATH=/opt/my libs", "/"],
  [`LD_LIBRARY_PATH=$ORIGIN:$ORIGIN/lib;\${ORIGIN}/lib`, "/"],
  ["LD_PRELOAD=/a.so lib/b.so", "the working directory"],
  ["LD_PRELOAD=/a;lib/b.so:c.so $ORIGIN/d.so", "/"],
  ["LD_AUDIT=/a.so:lib/b.so", "the working directory"],
  ["LD_AUDIT=/my libs/a.so:b.so:$ORIGIN/c.so", "/"],
]) {
  rootTest(`with ${variable}, root's Bun starts in ${place}`, async () => {
    expect(await whereBunStarts(starts.root, [variable])).toBe(place);
  });
}

for (const redirection of ["9<&-", "9</dev/null"]) {
  rootTest(
    `a launcher that runs Bun with ${redirection} stops root's start, and the cure works`,
    async () => {
      const launcher = programs({ bun: `#!/bin/sh\nexec ${stage("bun")} "$@" ${redirection}` });
      const cwd = folder();
      const withPath = (PATH, start) => launch(WHERE, { cwd, start, env: { PATH: `${PATH}:/usr/bin` } });
      expect(await withPath(`${launcher}:${stage()}`)).toMatchObject({
        status: 125,
        stdout: "",
        stderr: line("descriptor 9 was closed.*put Bun itself before it"),
      });
      const works = { status: 0, output: `2000\n${cwd}\n` };
      expect(await withPath(`${stage()}:${launcher}`)).toMatchObject(works);
      expect(await withPath(`${launcher}:${stage()}`, starts.user(2000))).toMatchObject(works);
    },
  );
}

for (const [name, launcher, start] of [
  ["reuses descriptor 9 for another folder", "exec 9< $TOP/other", starts.root],
  ["changes an ordinary user's folder", "cd $TOP/other", starts.user(2000)],
  ["swaps the folder, when no descriptor was free", "mv $TOP/app $TOP/moved; ln -s other $TOP/app", TAKE_ALL],
]) {
  rootTest(`a launcher that ${name} stops the start, and nothing is given`, async () => {
    const TOP = folder({ "app/v": "", "other/v": "" });
    const bun = `#!/bin/sh\n${launcher}; exec ${stage("bun")} "$@" ${launcher.includes("9<") ? "9<&9" : ""}`;
    const options = {
      cwd: `${TOP}/app`,
      start,
      env: { TOP, PATH: `${programs({ bun })}:${stage()}:/usr/bin` },
    };
    expect(await launch(["--chown", "v", ...WHERE], options)).toMatchObject({
      status: 125,
      stdout: "",
      stderr: line("isn't the folder where the start began.*put Bun itself before it"),
    });
    expect(statSync(`${TOP}/other/v`).uid).toBe(0);
  });
}
