// The tests keep the groups that Docker's --group-add or Kubernetes' fsGroup gave to root.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { dirname, join } from "node:path";
import { rootTest } from "../../support/harness.ts";
import { bunTest, inScratchRoot, notices, project, saw } from "../../support/project.ts";
import { read } from "../../support/samples.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const LOOK = `import { privileged, unprivileged } from "bun-privileges/test";
  const look = (name) => async () => {
    const status = await Bun.file("/proc/self/status").text();
    console.log("saw", name, /Groups:\\t(.*)/.exec(status)[1].trim());
  };`;
const PLAIN = 'test("plain", look("plain"));';
const WRAPPED = `test("wrapped", unprivileged(look("wrapped")));
  test("nested", unprivileged(unprivileged(look("nested"))));
  test("named", unprivileged(look("named"), { user: "7:7" }));
  test("same", unprivileged(look("same"), { user: "app" }));
  test("root", privileged(look("root")));`;

// Root is a member of wheel, as on Alpine.
const accounts = () => starts.accounts({ group: "wheel:x:10:root\n" });
const groupAdd = () => [...accounts(), "setpriv", "--groups=0,10,987"];

function suite(body, options) {
  const files = { "own-a.test.ts": LOOK + body, "own-b.test.ts": LOOK + body };
  return project("parity", { owner: "2000:2000", files, ...options });
}

const KEPT = "987 2000 2001 2002";
const AROUND = ["saw named 7", `saw nested ${KEPT}`, "saw root 0 10 987", "saw same 2000 2001 2002"];

for (const flags of [[], ["--isolate"], ["--parallel=2"], ["--rerun-each=2"]]) {
  for (const [how, owner, env] of [
    ["the checkout's owner", "2000:2000", {}],
    ["BUN_PRIVILEGES_USER", "4321:77", { BUN_PRIVILEGES_USER: "app" }],
  ]) {
    for (const preload of [true, false]) {
      rootTest(`${how} keeps the added group, but not root's own, preload ${preload} ${flags}`, async () => {
        const made = suite(PLAIN + WRAPPED, { owner, preload });
        const result = await bunTest(groupAdd(), made, ["own", ...flags], env);
        const plain = `saw plain ${preload ? KEPT : "0 10 987"}`;
        expect([result.status, saw(result)]).toEqual([0, [...AROUND, plain, `saw wrapped ${KEPT}`].sort()]);
      });
    }
  }
}

rootTest("the group is kept after a file that fails to load, and without the C compiler", async () => {
  const made = suite(PLAIN);
  await Bun.write(join(made.cwd, "broken.test.ts"), 'throw new Error("broken");');
  const afterBroken = await bunTest(groupAdd(), made, ["--isolate", "./broken.test.ts", "./own-a.test.ts"]);
  const withoutCc = await bunTest(groupAdd(), made, ["own"], { bun: ["bun", "--no-addons"] });
  expect([saw(afterBroken), saw(withoutCc)]).toEqual([[`saw plain ${KEPT}`], [`saw plain ${KEPT}`]]);
});

rootTest("a user who starts the run with CAP_SETUID keeps its groups, and passes none on", async () => {
  const seen = async (owner) =>
    saw(await bunTest([...accounts(), ...starts.ambient()], suite(PLAIN, { owner }), ["own"]));
  expect([await seen("1000:1000"), await seen("4321:77")]).toEqual([["saw plain 27 1000"], ["saw plain 77"]]);
});

rootTest("BUN_PRIVILEGES_CHOWN works below a folder that only the added group can enter", async () => {
  const made = suite(PLAIN, { owner: undefined });
  chownSync(dirname(made.cwd), 0, 987);
  chmodSync(dirname(made.cwd), 0o2770);
  const env = { BUN_PRIVILEGES_CHOWN: "1", BUN_PRIVILEGES_USER: "app" };
  const result = await bunTest(groupAdd(), made, ["own"], env);
  expect([saw(result), notices(result)]).toEqual([[`saw plain ${KEPT}`], [expect.stringContaining("gave")]]);
});

rootTest("an added group does no harm where there is no /etc/group", async () => {
  const start = ["setpriv", "--groups=0,987"];
  const { result } = await inScratchRoot("/app", {}, { owner: "65534:65534", start });
  expect(result).toMatchObject({ status: 0, output: expect.stringContaining(" 1 pass") });
});

/** Whether a test in `wrapper` can connect to a socket of root's, with this group and mode 0660. */
async function connects(gid, start, { env, wrapper = "" } = {}) {
  const unix = join(folder(), "socket");
  using _ = Bun.serve({ unix, fetch: () => new Response("up") });
  chownSync(unix, 0, gid);
  chmodSync(unix, 0o660);
  const body = `test("a", ${wrapper}(async () => expect((await fetch("http://localhost", { unix: "${unix}" })).ok).toBe(true)));`;
  return (await bunTest(start, suite(body), ["own-a"], env)).pass === 1;
}

rootTest("a socket is reached by its group, as it is by a user who was started with that group", async () => {
  const asUser = ["setpriv", "--reuid=2000", "--regid=2000", "--groups=987"];
  const seen = [asUser, groupAdd(), starts.root].map((start) => connects(987, start));
  expect(await Promise.all(seen)).toEqual([true, true, false]);
});

rootTest("a socket whose group is 0 takes one of the two remedies on the page", async () => {
  const [, user] = /socket's group is 0.*BUN_PRIVILEGES_USER=(\d+:0)/.exec(read("docs/testing.md"));
  const remedies = [{}, { env: { BUN_PRIVILEGES_USER: user } }, { wrapper: "privileged" }];
  const seen = remedies.map((remedy) => connects(0, groupAdd(), remedy));
  expect(await Promise.all(seen)).toEqual([false, true, true]);
});
