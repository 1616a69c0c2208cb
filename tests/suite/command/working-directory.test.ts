// The command starts Bun outside the app's folders, and comes back to the working directory.
import { expect } from "bun:test";
import { readFileSync, statSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { launch, programs } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { apart, commandIn, folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const CONFIGS = ["package.json", "tsconfig.json", "jsconfig.json", "bunfig.toml", ".env"];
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
      { start: starts.user(2000) },
      { start: starts.only("setuid", "setgid") },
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
  const start = starts.inShell("cd link");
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
  ]) {
    const { stdout, stderr } = await launch(["app", "id", "-u"], { cwd, start: ["env", ...variables] });
    // glibc's loader says why it passed over the file, for each program that it starts.
    expect([stdout, [...new Set(stderr.match(/(?<=preloaded \().*(?=\))/g))]]).toEqual([
      "2000\n",
      ["file too short"],
    ]);
  }
});
