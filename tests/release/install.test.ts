// The library as users get it, in a project outside the checkout.
import { afterAll, expect } from "bun:test";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { bare, exec, rootTest } from "../support/harness.ts";
import { strictConfig } from "../support/project.ts";
import { checkout, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

// Not under the stage, where another copy of the library would be found.
const base = mkdtempSync("/tmp/bun-privileges-install-");
afterAll(() => rmSync(base, { recursive: true }), 300_000);

async function shell(cwd, script) {
  const { status, stdout, output } = await exec(["sh", "-ec", script], {
    cwd,
    env: process.env,
    timeout: 200_000,
  });
  if (status !== 0) throw new Error(output);
  return stdout;
}

const SERVER = `
  import { readdirSync, readFileSync } from "node:fs";
  import { dropPrivileges } from "bun-privileges";
  import { parse } from "./proc.ts";
  const server = Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response("up") });
  dropPrivileges("1234:1234");
  const answer = await (await fetch(server.url)).text();
  const read = (tid) => parse(readFileSync(\`/proc/self/task/\${tid}/status\`, "utf8"));
  console.log(JSON.stringify({ answer, threads: readdirSync("/proc/self/task").map(read) }));
  process.exit(0);`;

async function consumer(name, install) {
  const cwd = join(base, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  writeFileSync(join(cwd, "server.ts"), SERVER);
  cpSync(stage("support/proc.ts"), join(cwd, "proc.ts"));
  await shell(cwd, `${install}; chmod -R a+rX ${base}`);
  return cwd;
}

async function expectMainJob(command, cwd) {
  for (const start of [starts.root, starts.noFixup]) {
    const { stdout, stderr } = await exec([...starts.network(), ...command(start)], { cwd });
    expect(stderr).toBe("");
    const { answer, threads } = JSON.parse(stdout);
    expect(answer).toBe("up");
    expect(threads.length).toBeGreaterThan(1);
    for (const thread of threads) expect(thread).toMatchObject(bare(1234));
  }
}

async function pack() {
  const [{ filename, files }] = JSON.parse(
    await shell(checkout, `npm pack --json --pack-destination ${base}`),
  );
  return { tarball: join(base, filename), files: files.map(({ path }) => path) };
}

rootTest("the tarball holds the source, README and licence, and asks for nothing", async () => {
  const source = (await shell(checkout, "git ls-files src")).trim().split("\n");
  expect((await pack()).files.sort()).toEqual(["LICENSE", "README.md", "package.json", ...source].sort());
  const manifest = JSON.parse(readFileSync(join(checkout, "package.json"), "utf8"));
  expect(Object.keys(manifest).filter((key) => /^(peer|optional)?dependencies$/i.test(key))).toEqual([]);
  expect(Object.keys(manifest.scripts).filter((name) => /install|prepare|prepack|build/.test(name))).toEqual(
    [],
  );
});

for (const [name, install] of Object.entries({
  "a tarball, by npm": async () => `npm install --no-audit --no-fund ${(await pack()).tarball}`,
  "a tarball, by Bun": async () => `${stage("bun")} add ${(await pack()).tarball}`,
  "a git URL, by Bun": () => `${stage("bun")} add git+file://${checkout}`,
  "a git URL, by npm": () => `npm install --no-audit --no-fund git+file://${checkout}`,
})) {
  rootTest(
    `the main job runs from ${name}`,
    async () => {
      const cwd = await consumer(name.replace(/\W+/g, "-"), await install());
      await expectMainJob((start) => [...start, "bun", "server.ts"], cwd);
    },
    240_000,
  );
}

rootTest(
  "a compiled binary runs in a root that holds only libc, /proc and /dev",
  async () => {
    const build = `${stage("bun")} build --compile server.ts --outfile root/server`;
    const cwd = await consumer(
      "compiled",
      `npm install --no-audit --no-fund ${(await pack()).tarball}; ${build}`,
    );
    const root = join(cwd, "root");
    for (const library of (await shell(cwd, "ldd root/server")).match(/\/\S+/g)) {
      mkdirSync(dirname(join(root, library)), { recursive: true });
      cpSync(library, join(root, library), { dereference: true });
    }
    const mounts = starts.inside(
      "-m",
      "mkdir -p root/proc root/dev; mount -t proc proc root/proc; mount --rbind /dev root/dev",
    );
    await expectMainJob((start) => [...mounts, ...start, "chroot", root, "/server"], cwd);
  },
  240_000,
);

for (const module of ["preserve", "nodenext"]) {
  rootTest(
    `a strict consumer type-checks against every entry point, with module ${module}`,
    async () => {
      const cwd = await consumer(module, `npm install --no-audit --no-fund ${(await pack()).tarball}`);
      cpSync(join(checkout, "tests/fixtures/consumer.ts"), join(cwd, "consumer.ts"));
      writeFileSync(join(cwd, "tsconfig.json"), strictConfig(module, { files: ["consumer.ts"] }));
      expect(await shell(cwd, `${checkout}/node_modules/.bin/tsc || true`)).toBe("");
    },
    240_000,
  );
}
