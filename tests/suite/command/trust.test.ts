// The command refuses to start if the user can change what root runs at the next start, and only then.
import { expect } from "bun:test";
import { chownSync, linkSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { FLAGS, launch, line, STATUS, stateAfter } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { APP } from "../../support/serving.ts";
import { apart, commandIn, folder, install, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const TRUST = { BUN_PRIVILEGES_TRUST_USER: "1" };

// The loader complains of a library that is an empty file.
const ours = (stderr) => stderr.replace(/^ERROR: ld.so: .*\n/gm, "");

async function expectSilence(args, options) {
  const { stderr, ...state } = await stateAfter(args, options);
  expect({ ...state, stderr: ours(stderr) }).toMatchObject({ ...APP, stderr: "" });
}

async function expectRefusal(args, options, said) {
  const { status, stdout, stderr } = await launch([...args, ...STATUS], options);
  expect([status, stdout, ours(stderr)]).toEqual([
    125,
    "",
    line(`uid 2000 can change ${said}.*BUN_PRIVILEGES_TRUST_USER=1`),
  ]);
  await expectSilence(args, { ...options, env: { ...options.env, ...TRUST } });
}

function layProject() {
  const cwd = apart("project");
  install(cwd);
  return cwd;
}

const PACKAGE = "node_modules/bun-privileges";
const LOADED = `$(grep -rl "function checkId" ${PACKAGE})`;
for (const [script, found, options = []] of [
  ["chmod 1777 ."],
  ["chown -R 7:7 .; chmod -R g+w ."],
  ["chown -R 2000 .; mount --bind -o ro . $PWD"],
  ["chown -R 2000 .; chmod -R a-w .", "project"],
  ["chown 2000 .", "project"],
  ["true", "project", ["--chown", "."]],
  ["true", "early", ["--chown", "early"]],
  ["true", undefined, ["--chown", "late"]],
  ["chmod 777 node_modules", "node_modules"],
  [`chgrp 2001 ${PACKAGE}; chmod g+w ${PACKAGE}`, PACKAGE],
  ["chmod 777 links/command", "command/bun-privileges"],
  [`chmod 666 ${LOADED}`, "\\.[jt]s"],
  [`chmod 666 ${PACKAGE}/*/command/main.*`, "main"],
  [`chmod 666 ${PACKAGE}/package.json`, "package.json"],
  ["chown 2000 links", "links"],
  ["chown 2000 early", "early"],
  ["chown 2000 late"],
  ["chmod 1777 links; chown -h 2000 links/command", "links"],
  ["chmod 1777 links"],
]) {
  rootTest(
    `after ${script} ${options.join(" ")}, the start ${found ? "is refused" : "is silent"}`,
    async () => {
      const cwd = layProject();
      for (const name of ["links", "early", "late"]) mkdirSync(join(cwd, name));
      symlinkSync(commandIn(cwd), join(cwd, "links/command"));
      const start = starts.inside("-m", `{ ${script}; } 2> /dev/null`);
      const env = { PATH: `${cwd}/early:${stage()}:${cwd}/late:/usr/bin` };
      const given = { cwd, start, env, by: [`${cwd}/links/command`] };
      if (found) await expectRefusal([...options, "app"], given, `"[^"]*${found}[^"/]*"`);
      else await expectSilence([...options, "app"], given);
    },
  );
}

// "own" is the user's, "closed" is root's home, and "sticky" is like /tmp. In the variables, @ is the case's folder.
const LAYOUT = `mkdir own plain; chown 2000 own; mkdir -m 700 closed; mkdir -m 1777 sticky
  mkdir closed/bin; ln -s $BUN closed/bin/bun`;
const wrapper = (command) => `printf '#!/bin/sh\\n%s "$@"' '${command}' > plain/bun; chmod 755 plain/bun`;

for (const [variable, script, found] of [
  ["LD_LIBRARY_PATH=@/plain:@/own", "", "/own"],
  ["LD_LIBRARY_PATH=@/plain;@/own/missing", "", "/own"],
  ["LD_LIBRARY_PATH=@/sticky", "", "/sticky"],
  ["LD_LIBRARY_PATH=@/plain:", "chown 2000 .", ""],
  ["LD_LIBRARY_PATH=own", "", "/own"],
  ["LD_LIBRARY_PATH=@/plain:", ""],
  ["LD_LIBRARY_PATH=", "chown 2000 ."],
  ["LD_LIBRARY_PATH=$ORIGIN/lib", "chown 2000 ."],
  [`LD_LIBRARY_PATH=$ORIGIN:\${ORIGIN}/lib`, "chown 2000 ."],
  ["LD_LIBRARY_PATH=$LD_LIBRARY_PATH:/opt/lib", "chown 2000 .", ""],
  [`LD_LIBRARY_PATH=\${LD_LIBRARY_PATH}:/opt/lib`, "chown 2000 .", ""],
  ["LD_LIBRARY_PATH=$LD_LIBRARY_PATH:/opt/lib", ""],
  ["LD_LIBRARY_PATH=$ORIGINAL/lib", "chown 2000 .", ""],
  ["LD_LIBRARY_PATH=$LIB", "chown 2000 .", ""],
  ["LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/lib:@/closed/lib:@/plain/missing/lib", ""],
  ["LD_LIBRARY_PATH=/usr/$LIB:/usr/$LIB/missing", ""],
  ["LD_PRELOAD=@/plain/a.so", "touch plain/a.so; chown 2000 plain/a.so", "/plain/a.so"],
  ["LD_PRELOAD=@/plain/a.so @/own/b.so", "touch plain/a.so own/b.so", "/own"],
  ["LD_PRELOAD=@/plain/a.so", "touch plain/a.so"],
  ["LD_PRELOAD=libanl.so.1", "chown 2000 ."],
  ["LD_PRELOAD=$HOME/a.so", "chown 2000 .", ""],
  ["LD_AUDIT=@/plain/a.so:@/own/b.so", "touch plain/a.so own/b.so", "/own"],
  ["LD_AUDIT=@/plain/a.so", "touch plain/a.so"],
  ["PATH=@/own:@/closed/bin", "", "/own"],
  ["PATH=@/plain:@/closed/bin:@/own", ""],
  ["PATH=@/sticky:@/closed/bin", "", "/sticky"],
  ["PATH=@/sticky/missing/bin:@/closed/bin", "", "/sticky"],
  ["PATH=@/sticky/bin:@/closed/bin", "mkdir sticky/bin"],
  ["PATH=@/link:@/closed/bin", "mkdir own/bin; ln -s own/bin link", "/own"],
  ["PATH=@/link:@/closed/bin", "ln -s own/link link; ln -s ../plain own/link", "/own"],
  ["PATH=@/closed/link:@/closed/bin", "ln -s ../own closed/link", "/own"],
  ["PATH=@/link/../plain:@/closed/bin", "mkdir own/a plain/a; ln -s plain/a link"],
  ["PATH=@/loop:@/closed/bin", "ln -s loop/bin loop"],
  ["PATH=@/plain", "ln -s ../own/bun plain/bun; ln -s $BUN own/bun", "/own"],
  ["PATH=@/plain:@/closed/bin", "ln -s ../own/missing plain/bun", "/own"],
  ["PATH=@/plain:@/own:@/closed/bin", "mkdir plain/bun", "/own"],
  ["PATH=@/plain:@/own:@/closed/bin", "touch plain/bun", "/own"],
  ["PATH=@/plain:@/own", `printf '#!/bin/sh\\nexec %s "$@"' $BUN > plain/bun; chmod 755 plain/bun`],
  // These two wrappers hand on to the next bun on PATH, by its name and by its path.
  ["PATH=@/plain:@/own:@/closed/bin", wrapper(`PATH=\${PATH#*:} exec bun`), "/own"],
  ["PATH=@/plain:@/own:@/closed/bin", wrapper(`exec $(PATH=\${PATH#*:}; command -v bun)`), "/own"],
  ["PATH=:@/closed/bin", "chown 2000 .", ""],
  ["PATH=/usr/local/nvidia/bin:/usr/local/sbin:/bin:@/closed/bin", ""],
]) {
  rootTest(
    `with ${variable}, after "${script}", the start ${found === undefined ? "is silent" : "is refused"}`,
    async () => {
      const cwd = folder();
      const made = await exec(["sh", "-ec", `${LAYOUT}\n${script}`], { cwd, env: { BUN: stage("bun") } });
      expect(made).toMatchObject({ status: 0 });
      const by = [
        "env",
        variable.replaceAll("@", cwd) + (variable.startsWith("PATH") ? ":/usr/bin" : ""),
        stage("bun-privileges"),
      ];
      if (found === undefined) await expectSilence(["app"], { cwd, by });
      else await expectRefusal(["app"], { cwd, by }, `"${cwd}${found}".*${variable.split("=")[0]}`);
    },
  );
}

rootTest("the user's working directory is named even below a folder that is closed to the user", async () => {
  const top = folder({ "app/.keep": "" });
  await exec(["sh", "-ec", "chown 2000 app; chmod 700 ."], { cwd: top });
  const options = { cwd: `${top}/app`, env: { LD_LIBRARY_PATH: "/usr/lib:" } };
  await expectRefusal(["app"], options, `"${top}/app".*empty entry. Take out its stray colon`);
});

rootTest("a Bun that the user could replace is named, even if it isn't on PATH", async () => {
  const own = folder();
  linkSync(stage("bun"), join(own, "bun"));
  chownSync(own, 2000, 2000);
  const by = [join(own, "bun"), ...FLAGS, stage("bun-privileges")];
  await expectRefusal(["app"], { by }, `"${own}".*Let only root own`);
});

for (const [name, script, said, cure, args = []] of [
  [
    "a hard link to a file in a closed folder",
    `ln ${PACKAGE}/package.json twin; chown 2000 twin; chmod 700 node_modules`,
    "through a hard link.*--backend=copyfile",
    `cp --remove-destination twin ${PACKAGE}/package.json`,
  ],
  [
    "the user's app below a closed folder",
    "mkdir -m 700 top; mkdir top/app; mv node_modules top/app; ln -s top/app/node_modules; chown 2000 top/app/node_modules",
    "Let only root own",
    "chown 0 top/app/node_modules",
  ],
  [
    "--chown of a folder that is mounted as the command's",
    `mkdir data; mv node_modules data; mkdir node_modules`,
    "Let only root own",
    undefined,
    ["--chown", "data"],
  ],
]) {
  rootTest(`${name} is refused with a cure`, async () => {
    const cwd = layProject();
    const by = [commandIn(cwd)];
    await exec(["sh", "-ec", script], { cwd });
    const start = starts.inside(
      "-m",
      "[ ! -d data ] || mount --bind data/node_modules node_modules; [ ! -d top ] || cd top/app",
    );
    await expectRefusal([...args, "app"], { cwd, by, start }, `.*${said}`);
    if (!cure) return;
    await exec(["sh", "-ec", cure], { cwd });
    await expectSilence(["app"], { cwd, by, start });
  });
}

rootTest(
  "a file of the user's in a closed folder is safe without a hard link, or on a read-only mount",
  async () => {
    for (const script of ["", `ln ${PACKAGE}/package.json twin; mount --bind -o ro . $PWD`]) {
      const cwd = layProject();
      const start = starts.inside(
        "-m",
        `chown 2000 ${PACKAGE}/package.json; chmod 700 node_modules; ${script}`,
      );
      await expectSilence(["app"], { cwd, start, by: [commandIn(cwd)] });
    }
  },
);

rootTest("the user's folder early on PATH is to go to the end, where it does no harm", async () => {
  const own = folder();
  chownSync(own, 2000, 2000);
  await expectRefusal(
    ["app"],
    { env: { PATH: `${own}/.bin:${stage()}:/usr/bin` } },
    `.*Move "${own}/.bin" to the end of PATH`,
  );
  await expectSilence(["app"], { env: { PATH: `${stage()}:/usr/bin:${own}/.bin` } });
});

rootTest(
  "a --chown of the command is refused before any file is given, and leaving it out cures that",
  async () => {
    const [cwd, data] = [layProject(), folder()];
    const options = { cwd, by: [commandIn(cwd)] };
    expect(await launch(["--chown", data, "--chown", ".", "app", "id"], options)).toMatchObject({
      status: 125,
      stderr: line('after --chown "\\.".*Leave out that --chown'),
    });
    expect([statSync(cwd).uid, statSync(data).uid]).toEqual([0, 0]);
    await expectSilence(["--chown", data, "app"], options);
    const start = starts.inside("-m", "mount --bind -o ro . $PWD; cd $PWD");
    expect(await stateAfter(["--chown", ".", "app"], { ...options, start })).toMatchObject({
      ...APP,
      stderr: line("It is read-only"),
    });
  },
);

// musl expands no such name.
const LIB =
  readFileSync("/proc/self/maps", "utf8").match(/lib\/[^/]+-linux-gnu(?=\/libc\.so\.6)/)?.[0] ?? "$LIB";

for (const variable of ["LD_LIBRARY_PATH=@/$LIB", "LD_PRELOAD=@/$LIB/a.so", "LD_AUDIT=@/$LIB/a.so"]) {
  rootTest(`${variable} counts as the loader expands it`, async () => {
    const cwd = folder({ [`${LIB}/a.so`]: "" });
    const by = ["env", variable.replace("@", cwd), stage("bun-privileges")];
    await expectSilence(["app"], { by });
    chownSync(join(cwd, LIB), 2000, 2000);
    await expectRefusal(["app"], { by }, `"${cwd}/${LIB.replace("$", ".")}"`);
  });
}

rootTest("a library of the user's that was loaded from root's folder is named", async () => {
  const cwd = folder();
  const path = readFileSync("/proc/self/maps", "utf8").match(/\/.*\/lib(m\.so\.6|gcc_s\.so\.1)$/m)[0];
  await exec(["sh", "-ec", `install -o 2000 ${path} .`], { cwd });
  await expectRefusal(["app"], { env: { LD_LIBRARY_PATH: cwd } }, `"${cwd}/lib.*Root has loaded a library`);
});

rootTest(
  "only 1 trusts the user, a value that is neither 0 nor 1 is an error, and without root nothing is checked",
  async () => {
    const cwd = layProject();
    chownSync(cwd, 2000, 2000);
    const outcome = async (BUN_PRIVILEGES_TRUST_USER, start) => {
      const { status, output } = await launch(["app", "true"], {
        by: [commandIn(cwd)],
        start,
        env: { BUN_PRIVILEGES_TRUST_USER },
      });
      return [status, /can change|Set it to 1/.exec(output)?.[0] ?? output];
    };
    for (const value of ["", " ", "0", '""']) expect(await outcome(value)).toEqual([125, "can change"]);
    for (const value of ["1", '"1"\r']) expect(await outcome(value)).toEqual([0, ""]);
    for (const value of ["true", "no", "2"]) expect(await outcome(value)).toEqual([125, "Set it to 1"]);
    expect(await outcome(undefined, starts.user(2000))).toEqual([0, ""]);
  },
);

rootTest(
  "on an overlay whose inode numbers are too large for a double, neighbours are told apart",
  async () => {
    const cwd = layProject();
    const script = `mkdir -p lower upper merged; mount -t tmpfs -o mode=755 none lower; mount -t tmpfs -o mode=755 none upper
    mkdir lower/data lower/early lower/own lower/bin upper/files upper/work; chown 2000 lower/own; cp -r node_modules lower
    printf '#!/bin/sh\\nPATH=\${PATH#*:} exec bun "$@"' > lower/early/bun; chmod 755 lower/early/bun; cp ${stage("bun")} lower/bin
    mount -t overlay -o lowerdir=lower,upperdir=upper/files,workdir=upper/work,xino=on none merged
    [ $(stat -c %i merged/data | wc -L) -ge 19 ]`;
    const merged = join(cwd, "merged");
    const options = { cwd, start: starts.inside("-m", script), by: [commandIn(cwd).replace(cwd, merged)] };
    await expectSilence(["--chown", "merged/data", "app"], options);
    await expectRefusal(["--chown", "merged/node_modules", "app"], options, `"${merged}/node_modules" after`);
    // The wrapper must not pass for the Bun behind it, or the user's folder between the two would be missed.
    const env = { PATH: `${merged}/early:${merged}/own:${merged}/bin:/usr/bin` };
    await expectRefusal(["app"], { ...options, env }, `"${merged}/own"`);
  },
);
