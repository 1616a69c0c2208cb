// The command warns if the user can change what root runs at the next start, and only then.
import { expect } from "bun:test";
import { chownSync, linkSync, mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { FLAGS, line, stateAfter } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { APP } from "../../support/serving.ts";
import { apart, commandIn, folder, install, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const PACKAGE = "node_modules/bun-privileges";
const LOADED = `$(grep -rl "function checkId" ${PACKAGE})`;
for (const [script, found, options = []] of [
  ["chmod 1777 ."],
  ["chown -R 7:7 .; chmod -R g+w ."],
  ["chown -R 2000 .; mount --bind -o ro . $PWD"],
  ["chown -R 2000 .; chmod -R a-w .", "bun-privileges"],
  ["chown 2000 .", "project"],
  ["true", "bun-privileges", ["--chown", "."]],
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
  rootTest(`after ${script} ${options.join(" ")}, ${found ? "one line" : "nothing"} warns`, async () => {
    const cwd = apart("project");
    install(cwd);
    for (const name of ["links", "early", "late"]) mkdirSync(join(cwd, name));
    symlinkSync(commandIn(cwd), join(cwd, "links/command"));
    const start = starts.inside("-m", `{ ${script}; } 2> /dev/null`);
    const env = { PATH: `${cwd}/early:${stage()}:${cwd}/late:/usr/bin` };
    const warning = new RegExp(`^bun-privileges: uid 2000 can change "[^"]*${found}[^"/]*".*\\n$`);
    expect(
      await stateAfter([...options, "app"], { cwd, start, env, by: [`${cwd}/links/command`] }),
    ).toMatchObject({
      ...APP,
      stderr: found ? expect.stringMatching(warning) : "",
    });
  });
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
    `with ${variable}, after "${script}", ${found === undefined ? "nothing" : "one line"} warns`,
    async () => {
      const cwd = folder();
      const made = await exec(["sh", "-ec", `${LAYOUT}\n${script}`], { cwd, env: { BUN: stage("bun") } });
      expect(made).toMatchObject({ status: 0 });
      const by = [
        "env",
        variable.replaceAll("@", cwd) + (variable.startsWith("PATH") ? ":/usr/bin" : ""),
        stage("bun-privileges"),
      ];
      const warning = `uid 2000 can change "${cwd}${found}".*${variable.split("=")[0]}`;
      const { stderr, ...state } = await stateAfter(["app"], { cwd, by });
      expect(state).toMatchObject(APP);
      // The loader complains of a library that is an empty file.
      expect(stderr.replace(/^ERROR: ld.so: .*\n/gm, "")).toEqual(found === undefined ? "" : line(warning));
    },
  );
}

rootTest("the user's working directory is named even below a folder that is closed to the user", async () => {
  const top = folder({ "app/.keep": "" });
  await exec(["sh", "-ec", "chown 2000 app; chmod 700 ."], { cwd: top });
  const options = { cwd: `${top}/app`, env: { LD_LIBRARY_PATH: "/usr/lib:" } };
  expect((await stateAfter(["app"], options)).stderr).toEqual(line(`can change "${top}/app"`));
});

rootTest("a Bun that the user could replace is named, even if it isn't on PATH", async () => {
  const own = folder();
  linkSync(stage("bun"), join(own, "bun"));
  chownSync(own, 2000, 2000);
  const by = [join(own, "bun"), ...FLAGS, stage("bun-privileges")];
  expect((await stateAfter(["app"], { by })).stderr).toEqual(
    line(`can change "${own}".*Keep this command and Bun`),
  );
});
