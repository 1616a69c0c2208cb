// Who the command's command runs as, for each option and each kind of start.
import { expect } from "bun:test";
import { linkSync, statSync } from "node:fs";
import { join } from "node:path";
import { launch, line, stateAfter } from "../../support/command.ts";
import { all, anyTest, bare, exec, ordinary, rootTest } from "../../support/harness.ts";
import { read, samples } from "../../support/samples.ts";
import { APP, answers, HEIR, serving } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const BIND = ["--cap-add", "NET_BIND_SERVICE"];
// setpriv has no name for the third bit.
const DISARM = `import { syscall } from "../support/kernel.ts";
  const [PR_SET_SECUREBITS, NOROOT, NO_SETUID_FIXUP, NO_AMBIENT_RAISE] = [28, 1, 4, 64];
  syscall("prctl", PR_SET_SECUREBITS, NOROOT | NO_SETUID_FIXUP | NO_AMBIENT_RAISE);
  process.execve(Bun.which(process.argv[2]), process.argv.slice(2), process.env);`;
const SHOW = ["sh", "-c", "echo $(id -u) $USER $LOGNAME $HOME"];

for (const [args, expected, start, env] of [
  ["app", { ...APP, nnp: false }, starts.extraGroups],
  ["app", APP, starts.noFixup],
  ["app", APP, starts.inheritable],
  ["app", APP, starts.only("setuid", "setgid")],
  ["app", APP, starts.ambient("sys_admin")],
  ["-- app:web", bare(2000, 2001)],
  ["5:6", bare(5, 6)],
  ["--no-new-privs app", { ...APP, nnp: true }],
  ["--cap-add NET_BIND_SERVICE --no-new-privs app", { ...APP, ...HEIR }],
  ["--cap-add=cap_Chown --cap-add kill --cap-add KILL app", { eff: "21", prm: "21", inh: "21", amb: "21" }],
  ["--inherit-groups app", { groups: [4, 27, 2000, 2001, 2002] }, starts.extraGroups],
  ["app", APP, starts.root, { PUID: "5", PGID: "nonsense" }],
  ["--puid app", APP],
  ["--puid app", APP, starts.root, { PUID: " \t", PGID: '""' }],
  ["--puid app", bare(5, 2000, APP.groups), starts.root, { PUID: "5" }],
  ["--puid app", bare(2000, 6, [6, 2001, 2002]), starts.root, { PGID: "6" }],
  ["--puid 7:8", bare(5, 6), starts.root, { PUID: ' "5"\r', PGID: "' 06 '" }],
  ["--puid --inherit-groups 7:8", bare(5, 6, [4, 6, 27]), starts.extraGroups, { PUID: "5", PGID: "6" }],
]) {
  rootTest(`${args}, with ${JSON.stringify(env ?? {})} from ${start?.join(" ")}`, async () => {
    expect(await stateAfter(args.split(" "), { start, env })).toMatchObject({ ...expected, stderr: "" });
  });
}

rootTest("a capability that root lacks gives a warning, and the others are kept", async () => {
  const start = starts.without("net_bind_service");
  expect(await stateAfter([...BIND, "--cap-add", "chown", "app"], { start })).toMatchObject({
    uid: all(2000),
    prm: "1",
    stderr: line("lacks CAP_NET_BIND_SERVICE"),
  });
});

rootTest("HOME, USER and LOGNAME are the account's, whatever PUID is", async () => {
  const accounts = { passwd: "twin:x:2000:2000::/twin:\nother:x:5:5::/other:\n" };
  for (const [args, output, start] of [
    [["app:web"], "2000 app app /home/app\n"],
    [["twin"], "2000 twin twin /twin\n"],
    [["5:6"], "5 other other /other\n"],
    [["6:6"], "6 /\n"],
    [["--puid", "app"], "5 app app /home/app\n"],
    [["7"], "7 root root /root\n", starts.user(7)],
  ])
    expect(await launch([...args, ...SHOW], { accounts, start, env: { PUID: "5" } })).toMatchObject({
      output,
    });
});

for (const [name, start] of Object.entries({
  "root without SETUID": () => starts.without("setuid"),
  "root without SETGID": () => starts.without("setgid"),
  "root with no capability": () => starts.only(),
  "uid 0 under noroot": () => ["setpriv", "--securebits=+noroot,+no_setuid_fixup"],
  "uid 0 with the test helpers' securebits": () => [
    "bun",
    join(folder({ "disarm.ts": DISARM }), "disarm.ts"),
  ],
  "root of a namespace that maps no one else": () => starts.rootless,
  "a user who could become root, but can't change groups": () => starts.holding(7, "setuid"),
  "an unmapped uid": () => starts.hostRoot(""),
  "an unmapped uid with one capability": () => [
    ...starts.hostRoot(),
    ..."setpriv --inh-caps=-all,+chown --ambient-caps=-all,+chown".split(" "),
  ],
})) {
  rootTest(`${name} stops`, async () => {
    for (const user of ["app", "65534:65534"])
      expect(await launch([user, "id"], { start: start() })).toMatchObject({
        status: 125,
        stdout: "",
        stderr: line("Cannot switch to"),
      });
  });
}

rootTest("an unmapped uid that can drop does, and a real nobody just gets the command", async () => {
  expect(await stateAfter(["app"], { start: starts.hostRoot() })).toMatchObject(APP);
  const start = [...starts.podman(), ...starts.holding(65534, "chown")];
  expect(await stateAfter(["app"], { start })).toMatchObject({ uid: all(65534), prm: "1" });
});

rootTest("uid 0, if asked for, runs the command and says so", async () => {
  const cwd = folder({ file: "" });
  await exec(["chown", "7", "file"], { cwd });
  for (const [args, gid, start, env] of [
    [["root"], 0],
    [["0:0"], 0, starts.only()],
    [["root"], 0, starts.rootless],
    [["root"], 0, starts.ambient()],
    [["root:web"], 2001],
    [["--puid", "--chown", "file", "app"], 99, starts.root, { PUID: "0", PGID: "99" }],
  ]) {
    const expected = { uid: all(0), gid: all(gid), stderr: line("runs as root") };
    expect(await stateAfter(args, { start, env, cwd })).toMatchObject(expected);
  }
  expect(statSync(join(cwd, "file")).uid).toBe(7);
});

rootTest("uid 0 gets --no-new-privs too", async () => {
  expect(await stateAfter(["--no-new-privs", "root"])).toMatchObject({ uid: all(0), nnp: true });
});

rootTest("uid 0 with another gid gets that user's groups, and with its own gid keeps root's", async () => {
  const groupsAfter = async (args, env) =>
    (await stateAfter(args, { start: starts.extraGroups, env })).groups;
  expect(await groupsAfter(["root:web"])).toEqual([2001]);
  expect(await groupsAfter(["--puid", "app"], { PUID: "0", PGID: "99" })).toEqual([99, 2001, 2002]);
  expect(await groupsAfter(["root"])).toEqual([0, 4, 27]);
});

rootTest("--chown gives each path first, with one line for all that was left", async () => {
  const cwd = folder({ "a/file": "", "b/file": "", outside: "" });
  for (const name of ["a", "b"]) linkSync(join(cwd, "outside"), join(cwd, name, "linked"));
  const args = ["--puid", "--chown", "a", "--chown=b", "app", "touch", "a/new", "b/file"];
  expect(await launch(args, { cwd, env: { PGID: "99" } })).toMatchObject({
    status: 0,
    stderr: line('2 skipped, 0 failed. First: "a/linked"'),
  });
  const owners = await exec(["stat", "-c", "%u:%g", "a", "b/file", "outside"], { cwd });
  expect(owners.stdout).toBe("2000:99\n2000:99\n0:0\n");
  expect(await stateAfter(["--chown", "a", "5:5"], { cwd, start: starts.without("chown") })).toMatchObject({
    ...bare(5),
    stderr: line("1 skipped, 3 failed.*CAP_CHOWN"),
  });
});

rootTest("bad input stops the start before any file is given", async () => {
  for (const [args, said, env] of [
    ["--chown missing app", '"missing".*ENOENT'],
    ["ghost", 'No user is named "ghost"'],
    ["app:ghost", 'No group is named "ghost"'],
    ["--cap-add NET_BIND app", 'No capability is named "NET_BIND"'],
    ["--cap-add ALL app", 'No capability is named "ALL"'],
    ...["SETUID", "SETGID", "SETPCAP"].map((name) => [`--cap-add ${name} app`, `CAP_${name} can't be kept`]),
    ...["app", "0x0", "0.0", "-0", "1e3", "1 2", "5:5", "4294967295"].flatMap((text) => [
      ["--puid app", `PUID is "${text}"`, { PUID: text }],
      ["--puid app", `PGID is "${text}"`, { PUID: "5", PGID: text }],
    ]),
  ]) {
    const cwd = folder({ file: "" });
    const result = await launch(["--chown", "file", ...args.split(" "), "id"], { cwd, env });
    expect(result).toMatchObject({ status: 125, stdout: "", stderr: line(said) });
    expect(statSync(join(cwd, "file")).uid).toBe(0);
  }
});

anyTest("--help has the options of the docs, and --version the package's", async () => {
  const ask = (option) => exec([...ordinary, "bun-privileges", option]);
  const options = (text) => [...new Set(text.match(/(?<=^\| `|^ {2}|, `?)--[\w-]+/gm))];
  const help = await ask("--help");
  expect(help).toMatchObject({ status: 0, stderr: "" });
  expect(help.stdout).toContain(samples("docs/command.md", "text")[0]);
  expect(options(help.stdout)).toHaveLength(7);
  expect(options(help.stdout)).toEqual(options(read("docs/command.md")));
  expect(await ask("-h")).toEqual(help);
  const { version } = JSON.parse(read("package.json"));
  expect(await ask("--version")).toMatchObject({ status: 0, output: `${version}\n` });
});

rootTest("the examples in --help run their server as the user", async () => {
  const examples = (await launch(["--help"])).stdout.match(/(?<=^ {2}bun-privileges ).*/gm);
  const cwd = folder({
    "server.ts": "console.log(process.getuid())",
    "package.json": '{ "scripts": { "start": "bun server.ts" } }',
    "data/file": "",
  });
  const uids = [];
  for (const words of examples)
    uids.push((await launch(words.replace("/srv/", "").split(" "), { cwd })).stdout);
  expect(uids).toEqual(["2000\n", "2000\n", "1000\n"]);
});

rootTest("the page's start command binds port 80, and without the capability a high port", async () => {
  const cwd = folder({
    "server.js": 'Bun.serve({ port: Number(process.argv[2]), fetch: () => new Response("hello") });',
    "package.json": '{ "scripts": { "start": "exec bun server.js" } }',
  });
  const [, ...words] = samples("docs/servers.md", "sh", "Drop first")[0].trim().split(" ");
  for (const [port, args, state] of [
    [80, words, { ...APP, ...HEIR }],
    [3000, words.slice(BIND.length), APP],
  ]) {
    await serving({ cwd }, ["bun-privileges", ...args, `${port}`], (pid, ask) =>
      answers(pid, () => ask(`(await fetch("http://127.0.0.1:${port}/")).text()`), state),
    );
  }
});

rootTest("with no capability kept, the README's first server runs behind it", () => {
  const options = { cwd: folder({ "main.ts": samples("README.md")[0] }), env: { PORT: "3000" } };
  return serving(options, ["bun-privileges", "app", "bun", "main.ts"], (pid, ask) =>
    answers(pid, () => ask('(await fetch("http://127.0.0.1:3000/")).text()'), APP),
  );
});
