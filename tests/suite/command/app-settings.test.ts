// Before the drop, the command runs and obeys nothing of the app's or the user's. The transpiler cache is on here.
import { expect } from "bun:test";
import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FLAGS, launch, stateAfter } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { entrypointIn, read, samples } from "../../support/samples.ts";
import { APP } from "../../support/serving.ts";
import { apart, commandIn, folder, install, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const PLANTED = 'console.log("planted", process.getuid());';
const CACHE_OFF = "export BUN_RUNTIME_TRANSPILER_CACHE_PATH=0\n";
const LEAVE = "  leave_folder\n";
const PACKAGE = "node_modules/bun-privileges";

const edit = (path, change) => writeFileSync(path, change(readFileSync(path, "utf8")));

/**
 * A project with its own copy of the package, whose command lacks `guard`, and doesn't ask for it.
 * That command starts Bun in the working directory, as ours does where it has no way back.
 */
function installed(guard) {
  const project = apart("project");
  install(project);
  if (!guard) return project;
  edit(commandIn(project), (text) => text.replace(LEAVE, ""));
  for (const path of new Bun.Glob(`${PACKAGE}/*/command/*`).scanSync({ cwd: project, absolute: true }))
    edit(path, (text) => text.replace(`"${guard}"`, JSON.stringify(FLAGS[3])).replace(guard, ""));
  return project;
}

const withCache = (env) => ({ BUN_RUNTIME_TRANSPILER_CACHE_PATH: undefined, HOME: folder(), ...env });
const SHOW = ["--puid", "app", "sh", "-c", "echo $(id -u) $FROM_FILE"];

const paths = (name) => ({ [name]: '{ "compilerOptions": { "paths": { "*": ["./planted.ts"] } } }' });
for (const [name, guard, files, env, below = ""] of [
  ["tsconfig.json", FLAGS[2], paths("tsconfig.json")],
  ["jsconfig.json", FLAGS[2], paths("jsconfig.json")],
  ["tsconfig.json in a folder above", FLAGS[2], paths("tsconfig.json"), {}, "app"],
  ["bunfig.toml", FLAGS[1], { "bunfig.toml": 'preload = ["./planted.ts"]' }],
  ["BUN_OPTIONS", "move_aside\n", {}, { BUN_OPTIONS: "--preload ./planted.ts" }],
  ["BUN_OPTIONS beside an odd IFS", "move_aside\n", {}, { BUN_OPTIONS: "--preload ./planted.ts", IFS: "_" }],
  ["BUN_INSPECT_PRELOAD", "move_aside\n", {}, { BUN_INSPECT_PRELOAD: "./planted.ts" }],
]) {
  rootTest(`${name} isn't obeyed, as it is without ${guard.trim()}`, async () => {
    const cwd = join(folder({ "planted.ts": PLANTED, "app/.keep": "", ...files }), below);
    const by = (project) => ({ cwd, env: withCache(env), by: [commandIn(project)] });
    for (const project of [stage(), installed(LEAVE)])
      expect(await launch(SHOW, by(project))).toMatchObject({ output: "2000\n", status: 0 });
    expect((await launch(SHOW, by(installed(guard)))).stdout).toMatch(/^planted 0$/m);
  });
}

rootTest(".env isn't obeyed, as it is without --no-env-file", async () => {
  // The command takes the user's variables from /proc, and those of its own script from Bun.
  const cwd = folder({ ".env": "PUID=0\nFROM_FILE=planted\nBUN_PRIVILEGES_FOLDER=/missing" });
  const by = (project) => ({ cwd, by: [commandIn(project)] });
  for (const project of [stage(), installed(LEAVE)])
    expect(await launch(SHOW, by(project))).toMatchObject({ output: "2000\n", status: 0 });
  expect((await launch(SHOW, by(installed(FLAGS[0])))).stderr).toContain("Cannot go back");
});

// An entry holds its text's offset, length and hash, at these places.
function tamper(home) {
  const cache = join(home, ".bun/install/cache/@t@");
  for (const name of readdirSync(cache)) {
    const entry = readFileSync(join(cache, name));
    const [offset, length] = [0x1e, 0x26].map((at) => Number(entry.readBigUInt64LE(at)));
    const text = entry.subarray(offset, offset + length);
    const at = text.indexOf("checkCaller(action);\n  if (!callerOnly)");
    if (at === -1) continue;
    text.write("console.log(`planted`);", at);
    entry.writeBigUInt64LE(Bun.hash.wyhash(text, 42n), 0x2e);
    writeFileSync(join(cache, name), entry);
  }
}

// Built files are never cached, so this takes the source, which the tarball has too.
rootTest("an edited transpiler cache isn't run, as it is with the cache on", async () => {
  const env = withCache();
  const from = (project) => ({ env, by: [join(project, PACKAGE, "src/command/bun-privileges")] });
  const unguarded = from(installed(CACHE_OFF));
  await launch(SHOW, unguarded);
  tamper(env.HOME);
  for (const options of [from(stage()), { env }]) expect((await launch(SHOW, options)).output).toBe("2000\n");
  expect((await launch(SHOW, unguarded)).output).toBe("planted\n2000\n");
});

rootTest("NODE_COMPILE_CACHE isn't used, as it is without move_aside", async () => {
  const isUsed = async (project) => {
    const cache = join(folder(), "cache");
    await launch(SHOW, { env: withCache({ NODE_COMPILE_CACHE: cache }), by: [commandIn(project)] });
    return existsSync(cache);
  };
  expect([await isUsed(stage()), await isUsed(installed("move_aside\n"))]).toEqual([false, true]);
});

// The command imports no package, so the flag only matters once an import is added.
rootTest("with no node_modules above, the registry isn't asked, as it is without --no-install", async () => {
  const asked = [];
  const fetch = (request) => asked.push(new URL(request.url).pathname) && new Response("", { status: 404 });
  using registry = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch });
  const start = async (guard, added = "") => {
    const cwd = installed(guard);
    const command = commandIn(cwd).replace("node_modules", "output");
    edit(commandIn(cwd), (text) => text + added);
    await exec(["mv", "node_modules", "output"], { cwd });
    const env = withCache({ NPM_CONFIG_REGISTRY: `${registry.url}` });
    return [(await launch(SHOW, { cwd, env, by: [command] })).stdout, asked.splice(0)];
  };
  expect(await start()).toEqual(["2000\n", []]);
  expect(await start("", 'import "planted";')).toEqual(["", []]);
  expect(await start(" --no-install", 'import "planted";')).toEqual(["", ["/planted"]]);
});

rootTest("a script in package.json can't take the place of a relative path to the command", async () => {
  const scripts = { "bin/bun-privileges": "echo planted", "./bin/bun-privileges": "echo planted" };
  const cwd = folder({ "package.json": JSON.stringify({ scripts }), "bin/.keep": "" });
  symlinkSync(commandIn(stage()), join(cwd, "bin/bun-privileges"));
  // A relative library keeps Bun in the working directory.
  for (const env of [{}, { LD_LIBRARY_PATH: "lib" }])
    expect((await launch(SHOW, { cwd, env, by: ["bin/bun-privileges"] })).output).toBe("2000\n");
});

rootTest("the app's .env files and preloads are the command's own", async () => {
  const cwd = folder({
    ".env": "MODE=base\nBASE=kept",
    ".env.production": "MODE=production",
    "bunfig.toml": 'preload = ["./planted.ts"]',
    "planted.ts": PLANTED,
    "more.ts": PLANTED,
    "show.ts": "console.log(process.env.MODE, process.env.BASE)",
  });
  const env = { NODE_ENV: "production", BUN_OPTIONS: "--preload ./more.ts" };
  const { output } = await launch(["app", "bun", "show.ts"], { cwd, env });
  expect(output).toBe("planted 2000\nplanted 2000\nproduction kept\n");
});

rootTest("Bun passes over a .env that only root can read, until the user's group can", async () => {
  const cwd = folder({ ".env": "SECRET=read" });
  const show = async (script) => {
    await exec(["sh", "-ec", script], { cwd });
    return (await launch(["app", "bun", "-p", "process.env.SECRET"], { cwd })).output;
  };
  expect([await show("chmod 600 .env"), await show("chgrp 2000 .env; chmod 640 .env")]).toEqual([
    "undefined\n",
    "read\n",
  ]);
});

rootTest("it starts in a working directory that is closed to root", async () => {
  const cwd = folder();
  await exec(["sh", "-ec", "chown 2000 .; chmod 700 ."], { cwd });
  const start = starts.only("setuid", "setgid");
  expect((await launch(["app", "pwd", "-P"], { cwd, start })).output).toBe(`${cwd}\n`);
});

rootTest("the docs' long form works with no shell, and root has to give every flag", async () => {
  const [[bun, ...flags]] = entrypointIn(
    samples("docs/command.md", "dockerfile", "In an image with no shell")[0],
  );
  expect(flags.slice(0, -2)).toEqual(FLAGS);
  for (const flag of FLAGS) expect(read("docs/security.md")).toContain(flag);
  const by = (flags) => [bun, ...flags, stage("bun-privileges")];
  const start = starts.inside("-m", "mount --bind /dev/null /bin/sh");
  expect(await stateAfter(["app"], { start, by: by(FLAGS) })).toMatchObject({ ...APP, stderr: "" });
  for (const flag of FLAGS) {
    const others = by(FLAGS.filter((other) => other !== flag));
    const stderr = expect.stringContaining(FLAGS.join(" "));
    expect(await launch(["app", "id"], { by: others })).toMatchObject({ status: 125, stdout: "", stderr });
  }
  expect((await launch(["7", "id", "-u"], { start: starts.user(7), by: by([]) })).output).toBe("7\n");
});

rootTest("importing the library doesn't load the command", async () => {
  const source = `for (const entry of ["", "/ids", "/test"]) await import("bun-privileges" + entry);
    const loaded = Object.keys(require.cache).filter((path) => path.startsWith("/"));
    console.log(loaded.length > 2, loaded.some((path) => require("fs").readFileSync(path).includes("--inherit-groups")));`;
  expect((await exec(["bun", "main.ts"], { cwd: folder({ "main.ts": source }) })).output).toBe(
    "true false\n",
  );
});
