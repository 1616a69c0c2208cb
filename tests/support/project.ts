// Small projects for the real `bun test` and `tsc` to run on.
import { chmodSync, cpSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec } from "./harness.ts";
import { checkout, folder, install } from "./stage.ts";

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
