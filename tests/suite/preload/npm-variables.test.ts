// The paths in root's home that npm and pnpm export. The release checks run the real package managers.
import { expect } from "bun:test";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, project, saw } from "../../support/project.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const PATHS = {
  npm_config_cache: ".npm",
  npm_config_userconfig: ".npmrc",
  npm_config_init_module: ".npm-init.js",
  npm_config_globalconfig: ".config/pnpm/rc",
};
const NAMES = Object.keys(PATHS);
const below = (home) => Object.values(PATHS).map((path) => `${home}/${path}`);

// A test, its children and a Worker have to agree, so that one line comes of the four.
const LOOK = `import { privileged, unprivileged } from "bun-privileges/test";
  const NAMES = ${JSON.stringify(NAMES)};
  const look = (name) => async () => {
    const echo = ["sh", "-c", "echo " + NAMES.map((name) => "\${" + name + "-none}").join(" ")];
    const worker = new Worker(URL.createObjectURL(new Blob(["postMessage({ ...process.env })"])));
    const inWorker = await new Promise((resolve) => (worker.onmessage = ({ data }) => resolve(data)));
    const lists = [process.env, inWorker].map((env) => NAMES.map((name) => env[name] ?? "none").join(" "));
    lists.push(Bun.spawnSync(echo).stdout, require("node:child_process").spawnSync("sh", echo.slice(1)).stdout);
    for (const list of lists) console.log("saw", name, String(list).trim().replaceAll(process.env.HOME + "/", "HOME/"));
  };`;
const PLAIN = 'test("a", look("plain"));';

/** What the suite sees, with ROOT for root's home. `script` runs in that home first. */
async function seen(body, { script = "", env, flags = [], start = [], slash = "", ...options } = {}) {
  const files = { "own-a.test.ts": LOOK + body, "own-b.test.ts": LOOK + body };
  const made = project("parity", { owner: "4321:77", files, ...options });
  const home = made.env.HOME;
  expect(await exec(["sh", "-ec", `mkdir .npm; ${script}`], { cwd: home })).toMatchObject({ status: 0 });
  const exported = Object.fromEntries(NAMES.map((name) => [name, `${home}/${PATHS[name]}`]));
  const variables = { ...exported, HOME: home + slash, ...env?.(home) };
  const result = await bunTest([...start, ...starts.root], made, ["own", ...flags], variables);
  expect(result).toMatchObject({ status: 0 });
  return saw(result).map((line) => line.replaceAll(home, "ROOT"));
}

const line = (name, paths) => `saw ${name} ${paths.join(" ")}`;
const FOLLOWING = below("HOME");

for (const flags of [[], ["--isolate"], ["--parallel=2"], ["--rerun-each=2"]]) {
  rootTest(`they follow HOME under the preload, and in each wrapper ${flags}`, async () => {
    const body = `test("b", privileged(look("root"))); test("c", unprivileged(look("other"), { user: "7:7" })); ${PLAIN}`;
    expect(await seen(body, { flags })).toEqual(
      ["other", "plain", "root"].map((name) => line(name, FOLLOWING)),
    );
  });
}

rootTest("they follow HOME in unprivileged without the preload, and are root's again after it", async () => {
  const body = `test("b", unprivileged(look("user"))); ${PLAIN}`;
  expect(await seen(body, { preload: false })).toEqual([line("plain", FOLLOWING), line("user", FOLLOWING)]);
});

rootTest("they follow an account's own home, and root's HOME may end in a slash", async () => {
  const home = folder();
  await exec(["chown", "4321", home]);
  const start = starts.accounts({ passwd: `dev:x:4321:77::${home}:\n` });
  const body = `${PLAIN} test("b", () => expect(process.env.HOME).toBe("${home}"));`;
  expect(await seen(body, { start, slash: "/" })).toEqual([line("plain", FOLLOWING)]);
});

rootTest("a path that the user can use stays, and a cache that it can only read moves", async () => {
  const script = "chmod 755 .; mkdir -p .config/pnpm; touch .npmrc .npm-init.js .config/pnpm/rc";
  expect(await seen(PLAIN, { script })).toEqual([line("plain", below("ROOT").with(0, "HOME/.npm"))]);
  expect(await seen(PLAIN, { script: `${script}; chmod 777 .npm; chmod 600 .npmrc` })).toEqual([
    line("plain", below("ROOT").with(1, "HOME/.npmrc")),
  ]);
});

rootTest("a path that someone chose stays, and a variable that wasn't set doesn't appear", async () => {
  const env = (home) => ({
    npm_config_cache: `${home}/chosen`,
    npm_config_userconfig: "/closed/.npmrc",
    npm_config_globalconfig: undefined,
  });
  expect(await seen(PLAIN, { env })).toEqual([
    line("plain", ["ROOT/chosen", "/closed/.npmrc", "HOME/.npm-init.js", "none"]),
  ]);
});

rootTest(
  "the files below a prefix in root's home follow HOME, and those below another prefix stay",
  async () => {
    const body = `test("a", () => console.log("saw", ...["globalconfig", "global_ignore_file"]
    .map((name) => process.env["npm_config_" + name].replace(process.env.HOME, "HOME"))));`;
    const withPrefix = (prefix) => ({
      npm_config_global_prefix: prefix,
      npm_config_globalconfig: `${prefix}/etc/npmrc`,
      npm_config_global_ignore_file: `${prefix}/etc/npmignore`,
    });
    expect(await seen(body, { env: (home) => withPrefix(`${home}/.npm-global`) })).toEqual([
      "saw HOME/.npm-global/etc/npmrc HOME/.npm-global/etc/npmignore",
    ]);
    expect(await seen(body, { env: () => withPrefix("/usr") })).toEqual([
      "saw /usr/etc/npmrc /usr/etc/npmignore",
    ]);
  },
);

rootTest("a path that the suite sets stays, in both wrappers", async () => {
  const body = `process.env.npm_config_cache = "/suite";
    const show = () => console.log("saw", process.env.npm_config_cache);
    test("a", privileged(show)); test("b", unprivileged(show, { user: "7:7" })); test("c", show);`;
  expect(await seen(body)).toEqual(["saw /suite"]);
});
