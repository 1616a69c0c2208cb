// The faults that docs/testing.md names, and then each remedy.
import { expect } from "bun:test";
import { exec, rootTest } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { read, samples } from "../../support/samples.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const GIVE = { BUN_PRIVILEGES_CHOWN: "1" };
const shell = async (script, made) => (await exec(["sh", "-ec", script], made)).status;

/** A project whose one test passes if `script` succeeds. */
function running(script, owner) {
  const source = `test("a", () => expect(Bun.spawnSync(["sh", "-ec", ${JSON.stringify(script)}]).exitCode).toBe(0));`;
  const made = project("parity", { owner, files: { "own.test.ts": source } });
  const passes = async (env, start = []) => (await bunTest(start, made, ["own"], env)).pass === 1;
  return { made, passes };
}

for (const remedy of ['git config --global --add safe.directory "$PWD"', "chown -R root: ."]) {
  rootTest(`root's git works again after ${remedy}`, async () => {
    const { made, passes } = running("git status");
    await shell("git init", made);
    expect(await passes(GIVE)).toBe(true);
    expect([await shell("git status", made), await shell(`${remedy}; git status`, made)]).toEqual([128, 0]);
  });
}

rootTest("git commit needs an identity that isn't in root's home", async () => {
  const { made, passes } = running(
    "git init; git -c user.useConfigOnly commit --allow-empty -m a",
    "4321:77",
  );
  // The variable stands for /etc/gitconfig, which is the machine's.
  made.env.GIT_CONFIG_SYSTEM = `${folder()}/gitconfig`;
  const configure = (scope) =>
    shell(`git config ${scope} user.name a; git config ${scope} user.email a@example.com`, made);
  await configure("--global");
  const variables = ["AUTHOR", "COMMITTER"].flatMap((role) => [
    [`GIT_${role}_NAME`, "a"],
    [`GIT_${role}_EMAIL`, "a@example.com"],
  ]);
  expect([await passes(), await passes(Object.fromEntries(variables))]).toEqual([false, true]);
  await configure("--system");
  expect(await passes()).toBe(true);
});

rootTest("a download is found in XDG_CACHE_HOME, and not in root's cache", async () => {
  const { made, passes } = running("cat $XDG_CACHE_HOME/model || cat ~/.cache/model", "4321:77");
  await shell("mkdir ~/.cache; touch ~/.cache/model", made);
  expect([await passes(), await passes({ XDG_CACHE_HOME: folder({ model: "" }) })]).toEqual([false, true]);
});

rootTest("a program that looks the user up needs an account", async () => {
  const { passes } = running("whoami", "4321:77");
  expect(await passes({}, starts.accounts())).toBe(false);
  expect(await passes({}, starts.accounts({ passwd: "made:x:4321:77::/:\n" }))).toBe(true);
  expect(await passes({ ...GIVE, BUN_PRIVILEGES_USER: "app" }, starts.accounts())).toBe(true);
});

rootTest("a program that asks the account for its home needs an account with one", async () => {
  const { passes } = running('eval touch "~$USER/file"');
  const home = folder();
  await shell(`chown 3000 ${home}`);
  const accounts = starts.accounts({
    passwd: `nobody:x:65534:65534::/nonexistent:\ndev:x:3000:3000::${home}:\n`,
  });
  expect([
    await passes(GIVE, accounts),
    await passes({ ...GIVE, BUN_PRIVILEGES_USER: "dev" }, accounts),
  ]).toEqual([false, true]);
});

rootTest(
  "after root's bun install, the tests can write to node_modules only by the page's remedy",
  async () => {
    const passes = async (recipe) => {
      const { made } = running("mkdir node_modules/.cache node_modules/.vite");
      // The library is the project's one dependency, from a tarball.
      const setUp = `tar -czf library.tgz -C node_modules bun-privileges; rm -r node_modules ?.test.ts
      echo '{ "dependencies": { "bun-privileges": "./library.tgz" } }' > package.json; chown -R 4321:77 .`;
      expect(await shell(setUp, made)).toBe(0);
      const variables = recipe.match(/(?<= -e )\S+/g) ?? [];
      const [, script] = /sh -c "(.*)"/.exec(recipe);
      const start = [...starts.network(), ...starts.docker];
      const { output } = await exec([...start, "env", ...variables, "sh", "-c", script], made);
      return /^ (\d) pass$/m.exec(output)[1] === "1";
    };
    const [first, remedy] = samples("docs/testing.md", "sh", "In a checkout that a user owns");
    expect([await passes(first), await passes(remedy)]).toEqual([false, true]);
  },
);

rootTest(
  "git in root's repository, with a test's own HOME and PATH, needs the system's safe.directory",
  async () => {
    const { made, passes } = running("HOME=/ PATH=/usr/bin:/bin git status", "4321:77");
    // The variable stands for /etc/gitconfig, which is the machine's.
    made.env.GIT_CONFIG_SYSTEM = `${folder()}/gitconfig`;
    await shell("git init ..", made);
    expect(await passes()).toBe(false);
    await shell('git config --system --add safe.directory "$(realpath ..)"', made);
    expect(await passes()).toBe(true);
  },
);

rootTest("a test that cures root by itself fails as uid 0, but not with either remedy", async () => {
  const outcome = async (wrapper, env) => {
    const source = `import { privileged } from "bun-privileges/test";
      const isRoot = () => process.getuid() === 0;
      test("seteuid", ${wrapper}(() => { if (isRoot()) [65534, 0].forEach((uid) => process.seteuid(uid)); }));
      test("runuser", ${wrapper}(async () => { if (isRoot()) await Bun.$\`runuser -u nobody true\`; }));`;
    const made = project("parity", { files: { "own.test.ts": source } });
    return (await bunTest(starts.root, made, ["own"], env)).pass;
  };
  expect([await outcome(""), await outcome("privileged"), await outcome("", GIVE)]).toEqual([0, 2, 2]);
});

rootTest("the page's condition skips a privileged test on a laptop, and nowhere else", async () => {
  const [condition] = /test\.skipIf\(process\.platform[^`]*/.exec(read("docs/testing.md"));
  const source = `import { currentCapabilities } from "bun-privileges";
    import { privileged } from "bun-privileges/test";
    ${condition}("a", privileged(() => expect(process.getuid()).toBe(0)));`;
  const outcome = async (start, owner) => {
    const { status, pass } = await bunTest(
      start,
      project("parity", { owner, files: { "own.test.ts": source } }),
      ["own"],
    );
    return [status, pass];
  };
  expect(await outcome(starts.user(4321), "4321:77")).toEqual([0, 0]);
  for (const owner of [undefined, "4321:77"]) expect(await outcome(starts.docker, owner)).toEqual([0, 1]);
});
