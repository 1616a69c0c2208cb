// The library as users get it, in a project outside the checkout: by tarball, git URL or compiled binary,
// and as publint, attw and TypeScript see it.
import { expect } from "bun:test";
import { appendFileSync, cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { stateAfter, suiteTests } from "../support/command.ts";
import { consumer, expectMainJob, NPM_INSTALL, shell } from "../support/consumer.ts";
import { exec, rootTest } from "../support/harness.ts";
import { findBrokenLinks } from "../support/links.ts";
import { strictConfig } from "../support/project.ts";
import { read, samples } from "../support/samples.ts";
import { APP } from "../support/serving.ts";
import { apart, checkout, copyProject, pack, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

rootTest(
  "the tarball holds the build, its source, the manual and the licence, and asks for nothing",
  async () => {
    const { unpacked } = pack();
    const files = [...new Bun.Glob("**").scanSync({ cwd: unpacked, dot: true })];
    const source = (await shell(checkout, "git ls-files src docs")).trim().split("\n");
    expect(files.filter((path) => !path.startsWith("dist/")).sort()).toEqual(
      ["LICENSE", "README.md", "CHANGELOG.md", "SECURITY.md", "package.json", ...source].sort(),
    );
    expect(findBrokenLinks(unpacked)).toEqual([]);
    expect(await shell(checkout, "git ls-files dist")).toBe("");
    const manifest = JSON.parse(readFileSync(join(unpacked, "package.json"), "utf8"));
    expect(Object.keys(manifest).filter((key) => /^(peer|optional)?dependencies$/i.test(key))).toEqual([]);
    expect(Object.keys(manifest.scripts).filter((name) => /install|prepare/.test(name))).toEqual([]);
    expect(readFileSync(join(unpacked, "dist/types/operations/drop/drop.d.ts"), "utf8")).toContain(
      "@example",
    );

    // Each module is in one of the library's built files, so a process has one copy of each class and of all state.
    const built = files
      .filter((path) => /^dist\/.*\.js$/.test(path) && path !== "dist/command/main.js")
      .map((path) => readFileSync(join(unpacked, path), "utf8"));
    const modules = built.flatMap((text) => [...new Set(text.match(/^\/\/ src\/.*/gm))]);
    expect([modules.length > 50, modules.length]).toEqual([true, new Set(modules).size]);
    expect(readFileSync(join(unpacked, "dist/command/main.js"), "utf8")).not.toMatch(/^import /m);
    // Packing leaves the checkout as it was.
    expect(readFileSync(join(unpacked, "../package.json"), "utf8")).toBe(
      readFileSync(join(checkout, "package.json"), "utf8"),
    );
  },
);

rootTest("every export of the tarball has its own name, in console.log too", async () => {
  const cwd = await consumer("names", `${stage("bun")} add ${pack().tarball}`);
  const source = `import * as main from "bun-privileges"; import * as ids from "bun-privileges/ids"; import * as test from "bun-privileges/test";
    const functions = Object.entries({ ...main, ...ids, ...test }).filter(([, value]) => typeof value === "function");
    const shown = functions.map(([name, value]) => [name, value.name, Bun.inspect(value)]);
    console.log(JSON.stringify([shown, Bun.inspect(main.Credentials.current())]));`;
  writeFileSync(join(cwd, "names.ts"), source);
  const [shown, snapshot] = JSON.parse(await shell(cwd, `${stage("bun")} names.ts`));
  expect(shown.length).toBeGreaterThan(30);
  expect(shown).toEqual(shown.map(([name]) => [name, name, expect.stringMatching(` ${name}[ \\]]`)]));
  expect(snapshot).toStartWith("Credentials {");
});

for (const [name, code] of [
  ["a global", "globalThis.seen = typeof lookupUser;"],
  ["a local variable", "globalThis.seen = (lookupUser: string) => find(lookupUser);"],
]) {
  rootTest(`the build fails if an export's name would collide with ${name}`, async () => {
    const cwd = copyProject();
    const planted = `import { lookupUser as find } from "./lookup.js";\n${code}`;
    appendFileSync(join(cwd, "src/accounts/identity.ts"), planted);
    expect(await exec(["bun", ".ci/build.ts"], { cwd })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^error: In .*collides with another variable/m),
    });
  });
}

rootTest(
  "publint and attw find nothing wrong with the tarball",
  async () => {
    const cwd = await consumer("linters", `${NPM_INSTALL} publint@0.3.25 @arethetypeswrong/cli@0.18.5`);
    expect(await shell(cwd, `npx publint run --strict --level warning ${pack().tarball}`)).toContain(
      "All good",
    );
    // Bun loads ES modules from `require` too.
    expect(await shell(cwd, `npx attw --profile esm-only --no-color ${pack().tarball}`)).toContain(
      "bun-privileges/preload",
    );
  },
  240_000,
);

for (const [name, install] of Object.entries({
  "a tarball, by npm": () => `${NPM_INSTALL} ${pack().tarball}`,
  "a tarball, by Bun": () => `${stage("bun")} add ${pack().tarball}`,
  "a git URL, by Bun": () => `${stage("bun")} add git+file://${checkout}`,
  "a git URL, by npm": () => `${NPM_INSTALL} git+file://${checkout}`,
})) {
  rootTest(
    `the main job and the command run from ${name}`,
    async () => {
      const cwd = await consumer(name.replace(/\W+/g, "-"), install());
      await expectMainJob((start) => [...start, "bun", "server.ts"], cwd);
      const by = ["node_modules/.bin/bun-privileges"];
      expect(await stateAfter(["app"], { cwd, by })).toMatchObject({ ...APP, stderr: "" });
      if (name.endsWith("npm")) return;
      const installed = `INSTALLED=${cwd}/node_modules/bun-privileges`;
      expect(await suiteTests("command", ["env", installed])).toMatchObject({ status: 0 });
    },
    400_000,
  );
}

const { version } = JSON.parse(read("package.json"));
const COMMIT = "git add -A; git -c user.name=a -c user.email=a@example.com commit -qm a";
const vendor = () => `mkdir -p vendor; cp ${pack().tarball} vendor/bun-privileges-${version}.tgz`;
/** The README and the changelog say how their lines read for npm. */
const byNpm = (lines) => lines.replaceAll("bun add", NPM_INSTALL).replaceAll("bun remove", "npm remove");

for (const [name, translate, reinstall] of [
  ["Bun", (lines) => lines, "bun install --frozen-lockfile"],
  ["npm", byNpm, "npm ci"],
]) {
  const prelude = () => `export PATH=${stage()}:$PATH BUN_INSTALL_CACHE_DIR=${apart("cache")}`;

  rootTest(`the README's install survives a commit and a clone, with ${name}`, async () => {
    const [add] = samples("README.md", "sh", "Install");
    // `bun init` writes that pattern. A file that someone has edited may lack its last line end.
    const ignore = "printf 'node_modules\\n*.tgz' > .gitignore";
    const cwd = await consumer(
      "readme",
      `${prelude()}; git init -q; ${ignore}; ${vendor()}; ${translate(add)}${COMMIT}`,
    );
    const clone = apart("clone");
    await shell(clone, `${prelude()}; git clone -q ${cwd} .; ${reinstall}; chmod -R a+rX .`);
    await expectMainJob((start) => [...start, "bun", "server.ts"], clone);
    if (name !== "Bun") return;

    const layer = samples("README.md", "dockerfile", "Install")[0]
      .replace(/^COPY (.*) (\S+)$/gm, `(cd ${cwd}; cp -r $1 "$OLDPWD/$2")`)
      .replace(/^RUN /gm, "");
    const installed = await shell(
      apart("layer"),
      `${prelude()}; ${layer}node_modules/.bin/bun-privileges --version`,
    );
    expect(installed).toEndWith(`\n${version}\n`);
  });

  rootTest(
    `the changelog's upgrade replaces an earlier version, by tarball and by git URL, with ${name}`,
    async () => {
      const origin = apart("origin");
      const setVersion = (to) => `(cd ${origin}/package; bun pm pkg set version=${to}; ${COMMIT})`;
      await shell(
        origin,
        `${prelude()}; tar -xzf ${pack().tarball}; git init -q package; (cd package; bun pm pkg delete scripts devDependencies); ${setVersion("0.1.0")}`,
      );
      for (const [before, between, upgrade] of [
        [
          `tar -czf old.tgz -C ${origin} package; bun add ./old.tgz`,
          `${vendor()}; rm old.tgz`,
          samples("CHANGELOG.md", "sh", "How to upgrade")[0],
        ],
        [
          'bun add "$URL"',
          `${setVersion(version)}; COMMIT=$(git -C ${origin}/package rev-parse HEAD)`,
          samples("CHANGELOG.md", "sh", "From a git URL")[0],
        ],
      ]) {
        const ask = "node_modules/.bin/bun-privileges --version >> versions";
        // A second install, by npm, would go back to the old version if package.json still named it.
        const steps = [
          prelude(),
          `URL=git+file://${origin}/package`,
          before,
          ask,
          between,
          `{ ${upgrade}} | tail -n 1 >> versions`,
          NPM_INSTALL,
          ask,
        ];
        const cwd = await consumer("upgrade", translate(steps.join("; ")));
        expect(await shell(cwd, "cat versions")).toBe(`0.1.0\n${version}\n${version}\n`);
      }
    },
    240_000,
  );
}

rootTest("the command can be installed apart from the app, as its page says", async () => {
  const cwd = apart("global");
  const [install] = samples("docs/command.md", "dockerfile", "Apart from the app")[0].match(/(?<=^RUN ).*/m);
  const here = install.replace(/\S+\.tgz/, pack().tarball).replace(/=\/(opt|usr)/g, `=${cwd}/$1`);
  await shell(cwd, `mkdir -p opt/drop; export PATH=${stage()}:$PATH; ${here}`);
  // A file that is shared with Bun's cache would be given away with any app that has the package too.
  expect(await shell(cwd, "find opt -type f -links +1")).toBe("");
  const by = [`${cwd}/usr/local/bin/bun-privileges`];
  expect(await stateAfter(["app"], { by })).toMatchObject({ ...APP, stderr: "" });
  expect(await stateAfter(["app"], { by, start: starts.user(7) })).toMatchObject({ uid: [7, 7, 7, 7] });
});

for (const flags of ["", "--bytecode"])
  rootTest(
    `a binary from --compile ${flags} runs in a root that holds only libc, /proc and /dev`,
    async () => {
      const build = `${stage("bun")} build --compile ${flags && "--format=esm"} ${flags} server.ts --outfile root/server`;
      const cwd = await consumer(`compiled${flags}`, `${NPM_INSTALL} ${pack().tarball}; ${build}`);
      const root = join(cwd, "root");
      expect(readFileSync(join(root, "server")).includes("libc.so.7")).toBe(true);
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
      const cwd = await consumer(module, `${NPM_INSTALL} ${pack().tarball}`);
      cpSync(join(checkout, "tests/fixtures/consumer.ts"), join(cwd, "consumer.ts"));
      writeFileSync(join(cwd, "tsconfig.json"), strictConfig(module, { files: ["consumer.ts"] }));
      expect(await shell(cwd, `${checkout}/node_modules/.bin/tsc || true`)).toBe("");
    },
    240_000,
  );
}

const PLAIN_CONSUMER = `
  import "bun-privileges/preload";
  import { actAs, chownTree, CredentialError, dropPrivileges, withUser } from "bun-privileges";
  import { ids } from "bun-privileges/ids";
  import { unprivileged } from "bun-privileges/test";
  export const uid: number = dropPrivileges("app").uid.real + ids.euid + chownTree("data", "app").changed;
  export const text: Promise<string> = withUser("app", async () => "");
  export const body = unprivileged(() => actAs("app").restore());
  export const cause = (error: unknown) => error instanceof CredentialError && error.cause;
  // @ts-expect-error: so the types aren't just any
  dropPrivileges("app", { noNewPriv: true });`;

const own = `${checkout}/node_modules/.bin/tsc`;
for (const [name, tsc, options] of [
  ["lib es2022", own, { module: "preserve", lib: ["es2022"] }],
  ["only Node's types", own, { module: "nodenext", types: ["node"] }],
  ["an ES2017 target", own, { module: "preserve", target: "es2017" }],
  ["TypeScript 5.9 and nodenext", "npx tsc", { module: "nodenext" }],
]) {
  rootTest(
    `a consumer with ${name} type-checks, even without skipLibCheck`,
    async () => {
      const cwd = await consumer(
        name.replace(/\W+/g, "-"),
        `${NPM_INSTALL} ${pack().tarball} typescript@5.9.3 @types/node@22`,
      );
      writeFileSync(join(cwd, "consumer.ts"), PLAIN_CONSUMER);
      const compilerOptions = { strict: true, noEmit: true, types: [], ...options };
      writeFileSync(join(cwd, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["consumer.ts"] }));
      expect(await shell(cwd, `${tsc} || true`)).toBe("");
    },
    240_000,
  );
}
