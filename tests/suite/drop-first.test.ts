// The drop.ts that goes in front of a command, as the docs and the container example have it. Real builds are in frameworks.sh.
import { expect } from "bun:test";
import { chmodSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { all, anyTest, bare, exec, rootTest } from "../support/harness.ts";
import { parse } from "../support/proc.ts";
import { DROP_FIRST, entrypointIn, read, samples } from "../support/samples.ts";
import { APP, answers, HEIR, serving } from "../support/serving.ts";
import { apart, folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const [DROP] = samples("docs/servers.md", "ts", "Drop first");
const STATUS = ["cat", "/proc/self/status"];
const SERVER = 'Bun.serve({ port: Number(process.argv[2]), fetch: () => new Response("hello") });';

// musl leaves its own reserved signal, 34, ignored after any change of IDs, by process.setgid too.
const IGNORED = readFileSync("/proc/self/maps", "utf8").includes("musl")
  ? "0000000200000000"
  : "0000000000000000";

const scratch = () =>
  starts.inside("-m", "mount -t tmpfs none /home; mount -t tmpfs none /srv; mkdir /srv/data");

anyTest("the README and both Dockerfiles use the page's file and command", () => {
  const words = (code) => code.split(/[\s,]+/);
  expect(words(samples("README.md")[1])).toEqual(words(DROP.replace('"app"', '"nobody"')));
  for (const page of ["README.md", "docs/servers.md"]) expect(read(page)).toContain(DROP_FIRST.join(" "));
  for (const path of ["docs/servers.md", "docs/examples/container/Dockerfile"])
    expect(entrypointIn(path)).toEqual([DROP_FIRST.with(-1, "/app/drop.ts"), ["bun", "server.ts"]]);
});

for (const [name, source, user] of [
  ["the page's", DROP, APP],
  ["the container's", read("docs/examples/container/drop.ts"), bare(2000)],
]) {
  const app = (files) => folder({ "drop.ts": source, "server.js": SERVER, ...files });
  const launch = (command, { start = starts.root, drop = DROP_FIRST, cwd = app(), env } = {}) =>
    exec([...starts.accounts(), ...scratch(), ...start, ...drop, ...command], {
      cwd,
      env: { PUID: "2000", ...env },
    });
  const test = (title, body) => rootTest(`${name} drop.ts: ${title}`, body);

  test("a command is the user, with the capability if root had it", async () => {
    expect(parse((await launch(STATUS)).stdout)).toMatchObject({ ...user, ...HEIR });
    const start = starts.only("chown", "dac_override", "setuid", "setgid");
    expect(parse((await launch(STATUS, { start })).stdout)).toMatchObject(user);
    const cwd = app({ "drop.ts": source.replace(/keep = .*/, "keep = [];") });
    expect(parse((await launch(STATUS, { cwd })).stdout)).toMatchObject(user);
  });

  test("arguments, process ID, status and signals are the command's own", async () => {
    const args = ["--", "", "a b", "--help", "-e", "--preload", "$HOME", "a=é"];
    const script = 'printf "[%s]" "$@" $(($$ - PID)); yes | head -1; grep ^SigIgn /proc/self/status; exit 7';
    const start = ["sh", "-c", 'PID=$$ exec "$@"', "sh"];
    expect(await launch(["sh", "-c", script, "sh", ...args], { start })).toMatchObject({
      output: `[${args.join("][")}][0]y\nSigIgn:\t${IGNORED}\n`,
      status: 7,
    });
  });

  test("a start that is off says why, fails, and shows no variable", async () => {
    const cwd = app({
      "closed/job": "#!/bin/sh\necho ran",
      "drop-ghost.ts": source.replace('"app"', '"ghost"'),
    });
    chmodSync(join(cwd, "closed/job"), 0o755);
    chmodSync(join(cwd, "closed"), 0o700);
    for (const [command, status, message, drop, env] of [
      [[], 2, "No command was given"],
      [[], 2, "No command was given", ["bun", "--preload", "./drop.ts", "server.js"]],
      [["ghost"], 127, 'Found no "ghost"'],
      [["job"], 127, 'Found no "job"'],
      [["./server.js"], 127, 'Found no "./server.js"'],
      [["env"], 1, 'No user is named "ghost"', DROP_FIRST.with(-1, "drop-ghost.ts"), { PUID: "ghost" }],
    ]) {
      const variables = { TOKEN: "unsaid", PATH: `${cwd}/closed:${stage()}:/usr/bin:/bin:/unsaid`, ...env };
      const result = await launch(command, { cwd, drop, env: variables });
      expect(result).toMatchObject({ status, stdout: "" });
      expect(result.stderr).toContain(message);
      expect(result.stderr).not.toContain("unsaid");
    }
  });

  test("a start script binds port 80 without PORT, and a high port without the capability", async () => {
    const cwd = app({ "package.json": '{ "scripts": { "start": "exec bun server.js" } }' });
    for (const [port, start, state] of [
      [80, starts.root, { ...user, ...HEIR }],
      [3000, starts.without("net_bind_service"), user],
    ]) {
      const options = { cwd, start: [...scratch(), ...start], env: { PUID: "2000" } };
      await serving(options, [...DROP_FIRST, "bun", "run", "start", `${port}`], (pid, ask) =>
        answers(pid, () => ask(`(await fetch("http://127.0.0.1:${port}/")).text()`), state),
      );
    }
  });

  const SETTINGS = {
    ".env": "MODE=base\nBASE=kept\nPUID=0",
    ".env.production": "MODE=production",
    "bunfig.toml": 'preload = ["./own.ts"]',
    "own.ts": 'console.log("preload", process.getuid())',
    "show.ts": "console.log(process.env.MODE, process.env.BASE)",
    "package.json": '{ "scripts": { "start": "NODE_ENV=production bun show.ts" } }',
  };

  test("the app's .env files and preloads are the command's alone", async () => {
    expect(await launch(["bun", "run", "start"], { cwd: app(SETTINGS) })).toMatchObject({
      stdout: "preload 2000\nproduction kept\n",
      status: 0,
    });
  });

  test("without its flags it stops if they matter, and else drops", async () => {
    const drop = ["bun", "drop.ts"];
    expect(parse((await launch(STATUS, { drop })).stdout)).toMatchObject({ uid: user.uid });
    for (const [file, flag] of [
      [".env.production", "--config=/dev/null"],
      ["bunfig.toml", "--no-env-file"],
    ]) {
      const result = await launch(STATUS, { cwd: app({ [file]: "" }), drop: drop.toSpliced(1, 0, flag) });
      expect(result).toMatchObject({ status: 2, stdout: "" });
      expect(result.stderr).toContain(DROP_FIRST.join(" "));
    }
  });

  test("USER is the user's, and an ordinary user just gets the command", async () => {
    const show = ["sh", "-c", "echo $(id -u) $USER $LOGNAME $HOME"];
    expect((await launch(show)).output).toBe("2000 app app /home/app\n");
    const env = { USER: "me", LOGNAME: "me", HOME: "/me" };
    expect((await launch(show, { start: starts.user(7), env })).output).toBe("7 me me /me\n");
  });

  test("bundled, it works in a folder that lacks the package", async () => {
    const cwd = apart("output");
    await exec(["bun", "build", "drop.ts", "--target=bun", `--outfile=${cwd}/drop.js`], { cwd: app() });
    const drop = DROP_FIRST.toSpliced(-1, 1, "--no-install", "drop.js");
    expect(parse((await launch(STATUS, { cwd, drop })).stdout)).toMatchObject({ uid: all(2000) });
  });
}

rootTest("a framework's cache folder is closed to the command, until drop.ts gives it over", async () => {
  const giving = DROP.replace("{ current", "{ chownTree, current").replace(
    "  dropPrivileges(",
    '  chownTree(".next", "app");\n$&',
  );
  for (const [source, status] of [
    [DROP, 1],
    [giving, 0],
  ]) {
    const cwd = folder({ "drop.ts": source, ".next/cache/old": "" });
    const result = await exec([...starts.accounts(), ...DROP_FIRST, "touch", ".next/cache/new"], { cwd });
    expect([result.status, statSync(join(cwd, "drop.ts")).uid]).toEqual([status, 0]);
  }
});
