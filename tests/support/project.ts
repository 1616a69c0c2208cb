// Small projects for the real `bun test` and `tsc` to run on.
import { chmodSync, cpSync, mkdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec } from "./harness.ts";
import { checkout, folder, install, stage } from "./stage.ts";
import * as starts from "./starts.ts";

/** A copy of a fixture, with a TMPDIR and HOME beside it. */
export function project(fixture, { preload = true, owner, mode = 0o755, files = {} } = {}) {
  const base = folder();
  const [cwd, TMPDIR, HOME] = ["checkout", "tmp", "home"].map((name) => join(base, name));
  cpSync(join(checkout, "tests/fixtures", fixture), cwd, { recursive: true });
  install(cwd);
  const bunfig = `[test]\npreload = ${preload ? '["bun-privileges/preload"]' : "[]"}\n`;
  for (const [name, text] of Object.entries({ "bunfig.toml": bunfig, ...files }))
    writeFileSync(join(cwd, name), text);
  Bun.spawnSync(["chmod", "-R", "a+rX", cwd]);
  if (owner) Bun.spawnSync(["chown", "-R", owner, cwd]);
  chmodSync(cwd, mode);
  mkdirSync(HOME, { mode: 0o700 });
  mkdirSync(TMPDIR);
  chmodSync(TMPDIR, 0o1777);
  return { cwd, env: { TMPDIR, HOME } };
}

export async function bunTest(start, { cwd, env }, args = [], { bun = "bun", ...more } = {}) {
  const result = await exec([...start, ...[bun].flat(), "test", ...args], { cwd, env: { ...env, ...more } });
  const count = (word) => Number(new RegExp(`^ *(\\d+) ${word}$`, "m").exec(result.output)?.[1] ?? 0);
  return { ...result, pass: count("pass"), fail: count("fail") };
}

/** The tsconfig.json of a strict consumer, which finds Bun's types in the checkout. */
export function strictConfig(module, more = {}) {
  const types = { types: ["bun-types"], typeRoots: [join(checkout, "node_modules")], skipLibCheck: true };
  return JSON.stringify({
    compilerOptions: {
      module,
      target: "esnext",
      strict: true,
      noEmit: true,
      allowImportingTsExtensions: true,
      ...types,
    },
    ...more,
  });
}

export const notices = ({ output }) => output.match(/^bun-privileges.*/gm) ?? [];
export const saw = ({ output }) => [...new Set(output.match(/^saw .*/gm))].sort();
export const ownerOf = (...path) => statSync(join(...path)).uid;

/** Runs one test in `path`, in a scratch root directory into which Bun and its libraries are mounted read-only. */
export async function inScratchRoot(path, env, { tmpMode = 1777, owner = "0:0", start = [] } = {}) {
  const root = folder({ "etc/passwd": "root:x:0:0::/admin/home:\n", "admin/home/.keep": "" });
  mkdirSync(root + path, { recursive: true });
  writeFileSync(`${root}${path}/own.test.ts`, 'test("a", () => expect(process.getuid()).toBe(65534));');
  const script = `
      cd ${root}; mkdir -p proc dev tmp stage; chmod ${tmpMode} tmp; chown ${owner} .; chown -R ${owner} .${path}
      mount -t proc proc proc; mount --rbind /dev dev
      mount --bind -o ro ${stage()} stage
      for name in $(ldd ${stage("bun")} 2>&1 | grep -o '/[^ :]*' | grep -v ${stage()}) $(cat /etc/ld-musl-*.path 2> /dev/null | grep -v ^/lib | grep -v ^/usr) ; do
        if [ -d $name ]; then mkdir -p .$name; else mkdir -p .$(dirname $name); touch .$name; fi; mount --bind -o ro $name .$name
      done
      cp /etc/ld-musl-*.path etc 2> /dev/null || true`;
  const command = [
    "unshare",
    `--root=${root}`,
    `--wd=${path}`,
    "/stage/bun",
    "test",
    "--preload",
    "/stage/preload.ts",
    "./own.test.ts",
  ];
  writeFileSync(stage("preload.ts"), 'import "bun-privileges/preload";');
  const result = await exec([...starts.inside("-m", script), ...start, ...command], { env });
  return { root, result };
}
