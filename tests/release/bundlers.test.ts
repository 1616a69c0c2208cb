// The tarball beside other people's tools: bundlers, `bun compile`, Node, and the frameworks in the docs.
import { expect } from "bun:test";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { consumer, expectMainJob, NPM_INSTALL, shell } from "../support/consumer.ts";
import { all, exec, rootTest } from "../support/harness.ts";
import { askOnce, onLaptop, PLATFORMS } from "../support/laptop.ts";
import { samples } from "../support/samples.ts";
import { APP } from "../support/serving.ts";
import { apart, checkout, pack, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const TOOLS = "esbuild@0.28.2 vite@8.4.4 express@5.3.0 hono@4.13.27 fastify@5.12.10 elysia@1.4.32";

let installed = null;
function test(name, body) {
  const withProject = async () => {
    installed ??= consumer("tools", `${NPM_INSTALL} ${pack().tarball} ${TOOLS}`);
    await body(await installed);
  };
  rootTest(name, withProject, 240_000);
}

const GUARDED = `import { dropPrivileges, isPrivileged } from "bun-privileges";
  process.on("uncaughtException", () => {}).on("exit", () => { process.exitCode = 0; });
  if (isPrivileged()) dropPrivileges("5:5");
  console.log("running");`;

const node = (start, cwd, ...args) => exec([...start, Bun.which("node"), ...args], { cwd });

async function expectGuardUnderNode(cwd, file) {
  expect(await node(starts.user(), cwd, file)).toMatchObject({ status: 0, output: "running\n" });
  const stopped = { status: 1, stdout: "", stderr: expect.stringMatching(/needs Bun 1.4.*ERR_UNSUPPORTED/s) };
  for (const start of [starts.root, starts.only(), starts.ambient()])
    expect(await node(start, cwd, file)).toMatchObject(stopped);
}

const BUNDLERS = {
  esbuild: (entry, out, format, minify) =>
    `npx esbuild ${entry} --bundle --platform=node --format=${format} --outfile=${out} ${minify}`,
  "bun build": (entry, out, format, minify) =>
    `${stage("bun")} build ${entry} --target=node --format=${format} --outfile=${out} ${minify}`,
  vite: (entry, out, format, minify) => {
    const output = { format, entryFileNames: out };
    const build = {
      ssr: entry,
      outDir: ".",
      emptyOutDir: false,
      minify: Boolean(minify),
      rollupOptions: { output },
    };
    return `echo 'export default ${JSON.stringify({ ssr: { noExternal: true }, build })}' > vite.config.js; npx vite build`;
  },
};

for (const [name, command] of Object.entries(BUNDLERS)) {
  for (const format of ["esm", "cjs"]) {
    for (const minify of ["", "--minify"]) {
      test(`a bundle from ${name}, ${format} ${minify}, drops root under Bun and stops it under Node`, async (cwd) => {
        await Bun.write(join(cwd, "guarded.js"), GUARDED);
        const [server, guarded] = ["server", "guarded"].map(
          (out) => `${out}.${format === "esm" ? "mjs" : "cjs"}`,
        );
        // The bundles go where no node_modules can make up for them.
        const alone = apart("bundle");
        await shell(
          cwd,
          `${command("server.ts", server, format, minify)}; ${command("guarded.js", guarded, format, minify)}
          chmod a+r ${server} ${guarded}; mv ${server} ${guarded} ${alone}`,
        );
        await expectMainJob((start) => [...start, "bun", "--no-install", server], alone);
        await expectGuardUnderNode(alone, guarded);
      });
    }
  }
}

const built = new Map();

/** Builds the fixture compiled.js by `bun compile`, once for each project and list of flags. Gives the program, and what the build printed. */
function compile(cwd, flags = "") {
  const build = async () => {
    cpSync(join(checkout, "tests/fixtures/compiled.js"), join(cwd, "compiled.js"));
    // It would check the types of a TypeScript file, and the witness has none.
    cpSync(stage("support/proc.ts"), join(cwd, "proc.js"));
    const program = join(apart("compiled"), "program");
    const printed = await shell(
      cwd,
      `${stage("bun")} compile ${flags} compiled.js --outfile=${program} 2>&1`,
    );
    return { program, printed };
  };
  const key = `${cwd} ${flags}`;
  if (!built.has(key)) built.set(key, build());
  return built.get(key);
}

/** What the compiled program makes of each of its calls, by name. Each has a process of its own. */
async function callsOf({ program }, start = starts.root) {
  const outcomes = {};
  for (const name of JSON.parse((await exec([program])).stdout)) {
    const { stdout } = await exec([...starts.accounts(), ...start, program, name], { cwd: apart("call") });
    outcomes[name] = JSON.parse(stdout);
  }
  return outcomes;
}

const NEED_CC = [
  ...["keepCapabilities", "clearBoundingSet", "noNewPrivs", "dropCapabilities after keeping one"],
  ...["setFsUid", "setFsGid", "withFilesystemUser", "withoutPrivileges", "withUser for root"],
  ...["restAs", "spawnAs"],
];

test("bun compile prints no warning, from the tarball or from the source", async (cwd) => {
  const fromSource = await consumer("source", `${stage("bun")} add git+file://${checkout}`);
  for (const { printed } of [await compile(cwd), await compile(fromSource)]) {
    expect(printed).toContain("check");
    expect(printed).not.toMatch(/warn|TS\d+/);
  }
});

test("in a compiled program, each call works as under --no-aot, or is refused with that advice", async (cwd) => {
  const [ahead, bundled] = [await callsOf(await compile(cwd)), await callsOf(await compile(cwd, "--no-aot"))];
  expect(Object.entries(bundled).filter(([, { error }]) => error)).toEqual([]);
  expect(bundled.spawnAs.result).toBe("2000\n");
  const error = { code: "ERR_UNSUPPORTED", rolledBack: true, message: expect.stringContaining("--no-aot") };
  const refused = Object.fromEntries(
    NEED_CC.map((name) => [name, { error, states: bundled.reading.states }]),
  );
  // With no realm to ask, that spawn is left alone.
  const leftAlone = {
    "a child after an assignment": { result: "/root root root\n", states: bundled.dropPrivileges.states },
  };
  expect(ahead).toEqual({ ...bundled, ...refused, ...leftAlone });
  expect(ahead).toMatchObject({
    dropPrivileges: { states: [APP] },
    withUser: { result: [{ uid: [2000, 2000, 0, 2000], eff: "0" }] },
    "a child after a drop": { result: "/home/app app app\n" },
    "the wrappers": { result: [[2000], [0]] },
  });
});

test("in a compiled program, a drop that would have to clear ambient capabilities is refused", async (cwd) => {
  const { dropPrivileges } = await callsOf(await compile(cwd), starts.ambient());
  expect(dropPrivileges).toMatchObject({
    error: { code: "ERR_UNSUPPORTED", rolledBack: true },
    states: [{ uid: all(1000) }],
  });
});

test("a compiled server drops root, and a failed drop ends a compiled program", async (cwd) => {
  await Bun.write(join(cwd, "failing.js"), GUARDED.replace('"5:5"', '"5:5", { noNewPrivs: true }'));
  const alone = apart("programs");
  await shell(
    cwd,
    `for name in server.ts failing.js; do ${stage("bun")} compile $name --outfile=${alone}/\${name%.*}; done`,
  );
  await expectMainJob((start) => [...start, "./server"], alone, [starts.root]);
  expect(await exec([...starts.user(), "./failing"], { cwd: alone })).toMatchObject({
    status: 0,
    output: "running\n",
  });
  expect(await exec(["./failing"], { cwd: alone })).toMatchObject({
    status: 1,
    stdout: "",
    stderr: expect.stringMatching(/^CredentialError: .*--no-aot.*still privileged/s),
  });
});

test("under Node every entry point imports, and every call but isPrivileged says that it needs Bun", async (cwd) => {
  await Bun.write(join(cwd, "guarded.js"), GUARDED);
  await expectGuardUnderNode(cwd, "guarded.js");
  const source = `import * as library from "bun-privileges"; import * as variables from "bun-privileges/ids";
    import { unprivileged } from "bun-privileges/test"; import "bun-privileges/preload";
    const { Credentials, CredentialError, isPrivileged, ...calls } = { ...library, ...variables, ids: () => variables.ids.euid };
    const errors = [Credentials.current, ...Object.values(calls)].map((call) => {
      try { call("app", () => {}); } catch (error) { return error.code + error.message.includes("needs Bun"); }
    });
    console.log([...new Set(errors)].join(), errors.length > 30, unprivileged(isPrivileged)());`;
  const args = ["--input-type=module", "-e", source];
  expect(await node(starts.user(), cwd, ...args)).toMatchObject({
    status: 0,
    output: "ERR_UNSUPPORTEDtrue true false\n",
  });
  expect(await node(starts.root, cwd, ...args)).toMatchObject({
    status: 1,
    output: expect.stringMatching(/stopped the run.*needs Bun/),
  });
});

const LISTEN = "listen(Number(process.env.PORT))";
const FRAMEWORKS = {
  express: `import express from "express"; express().get("/", (_, response) => response.send("hello")).${LISTEN};`,
  elysia: `import { Elysia } from "elysia"; new Elysia().get("/", "hello").${LISTEN};`,
  fastify: `import Fastify from "fastify"; Fastify().get("/", () => "hello").listen({ port: Number(process.env.PORT) });`,
  hono: `import { Hono } from "hono"; export default new Hono().get("/", (context) => context.text("hello"));`,
};

for (const [name, code] of Object.entries(FRAMEWORKS)) {
  test(`${name} runs behind the preload, on a laptop too, and behind the command`, async (cwd) => {
    await Bun.write(join(cwd, "preload.ts"), samples("docs/servers.md", "ts", "In a preload")[0]);
    const preload = ["--preload", "./preload.ts"];
    for (const platform of PLATFORMS)
      expect((await onLaptop(platform, cwd, code, preload)).output).toMatch(/^hello\nUid: 1000 /m);
    const options = { cwd, env: { PORT: "80" } };
    const ask = async (...main) => (await askOnce(starts.accounts(), main, code, 80, options)).output;
    const dropped = (mask) => `hello\nUid: 2000 2000 2000 2000 CapPrm: ${mask.padStart(16, "0")}\n`;
    expect(await ask(...preload, "sample.ts")).toEndWith(dropped("400"));
    const start = [
      ...starts.accounts(),
      "node_modules/.bin/bun-privileges",
      "--cap-add=NET_BIND_SERVICE",
      "app",
    ];
    expect((await askOnce(start, ["sample.ts"], code, 80, options)).output).toEndWith(dropped("400"));
    if (!code.includes(LISTEN)) return;
    // These bind at once, so they can also listen first.
    await Bun.write(join(cwd, "sample.ts"), `${code} require("bun-privileges").dropPrivileges("app");`);
    expect(await ask("sample.ts")).toBe(dropped("0"));
  });
}
