// The recipes of docs/servers.md, run as they stand. They name no address, but their network has only loopback.
import { expect } from "bun:test";
import { appendFileSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { all, anyTest, bare, exec, rootTest, spawn } from "../support/harness.ts";
import { states } from "../support/proc.ts";
import { issueCertificate, read, samples, withKeys } from "../support/samples.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const recipe = (heading) => samples("docs/servers.md", "ts", heading)[0];
const APP = bare(2000, 2000, [2000, 2001, 2002]);

/** Waits until `check` stops throwing. */
async function eventually(check) {
  for (let tries = 0; ; tries++) {
    try {
      return await check();
    } catch (error) {
      if (tries === 300) throw error;
      await Bun.sleep(50);
    }
  }
}

const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g)?.map(Number) ?? [];

/** Starts a recipe. `body` gets its pid, a function that evaluates a request in its network, and its file. */
async function serving(heading, { keys = "", start = [], flags = [] }, body) {
  const main = join(folder({ "main.ts": withKeys(recipe(heading), keys) }), "main.ts");
  const child = spawn([...starts.accounts(), ...starts.network(), ...start, "bun", ...flags, main]);
  const ask = async (request = '(await fetch("http://127.0.0.1/")).text()') => {
    const client = ["bun", "-e", `console.log(await ${request}); process.exit(0)`];
    // Until then, the child may still be in the machine's own network.
    expect(readFileSync(`/proc/${child.pid}/comm`, "utf8")).toBe("bun\n");
    return (await exec(["nsenter", "-t", `${child.pid}`, "-n", ...client], { timeout: 2000 })).stdout.trim();
  };
  try {
    await body(child.pid, ask, main);
  } finally {
    const workers = child.exitCode === null ? childrenOf(child.pid) : [];
    child.kill("SIGKILL");
    for (const pid of workers) await exec(["sh", "-c", `kill -9 ${pid}`]);
  }
}

const answers = (pid, ask, state, text = "hello") =>
  eventually(async () => expect([await ask(), states(pid)]).toMatchObject([text, [state]]));

rootTest("drop first, with export default, also after a hot reload", () =>
  serving("Drop first", { flags: ["--hot"] }, async (pid, ask, main) => {
    await answers(pid, ask, APP);
    await Bun.write(main, recipe("Drop first").replace("hello", "again"));
    await answers(pid, ask, APP, "again");
  }),
);

rootTest("drop first, with a UDP socket", () =>
  serving("An asynchronous bind", {}, (pid, ask) => {
    const request = `new Promise((done) => require("node:dgram").createSocket("udp4", (text) => done(String(text))).send("?", 53, "127.0.0.1"))`;
    return answers(pid, () => ask(request), APP);
  }),
);

rootTest("a cluster's replacement workers bind, and end up with no capability", () =>
  serving("A cluster", {}, async (pid, ask) => {
    const ready = async (old) => {
      const workers = childrenOf(pid);
      expect(workers.filter((worker) => !old.includes(worker)).map((worker) => states(worker))).toMatchObject(
        [[APP], [APP]],
      );
      expect(await ask()).toBe("hello");
      return workers;
    };
    const first = await eventually(() => ready([]));
    for (const worker of first) process.kill(worker, "SIGKILL");
    await eventually(() => ready(first));
    expect(states(pid)).toMatchObject([{ uid: all(2000), prm: "400" }]);
  }),
);

rootTest("DynamicUser=, as the state that it makes", () => {
  const start = [
    ...starts.user(61234),
    "--inh-caps=+net_bind_service",
    "--ambient-caps=+net_bind_service",
    "--no-new-privs",
  ];
  return serving("DynamicUser", { start }, (pid, ask) => answers(pid, ask, bare(61234, 61234, [])));
});

const REPORT = 'console.log(JSON.stringify(require("../support/proc.ts").states()));';

const example = (name) => read(`docs/examples/container/${name}`);
const WRITE_HOME = 'require("node:fs").writeFileSync(process.env.HOME + "/file", "");';

/** Runs the container's entry in `cwd`, with a server that reports who it is. */
async function enter(start, env, build = "true", command = "bun main.ts") {
  const files = { "srv/data/db": "", "home/.keep": "" };
  const server = `${REPORT} if (process.getuid() > 7) ${WRITE_HOME}`;
  const cwd = folder({ ...files, "main.ts": example("main.ts"), "server.ts": server });
  const mounts = starts.inside("-m", `${build} > /dev/null; mount --bind srv /srv; mount --bind home /home`);
  const { stdout, stderr, status } = await exec([...mounts, ...start, ...command.split(" ")], { cwd, env });
  expect({ stderr, status }).toEqual({ stderr: "", status: 0 });
  return { states: JSON.parse(stdout), owner: statSync(join(cwd, "srv/data/db")).uid };
}

for (const [env, start, expected] of [
  [{ PUID: "1234", PGID: "99" }, ["setpriv", "--groups=0,998"], bare(1234, 99, [99, 998])],
  [{}, starts.only("chown", "dac_override", "setuid", "setgid"), bare(1000)],
  [{ PUID: "" }, starts.root, bare(1000)],
  [{ PUID: "0" }, starts.root, { uid: all(0) }],
  [{ PUID: "1234" }, starts.user(7), { uid: all(7) }],
  [
    { PUID: "1234" },
    [...starts.user(7), "--inh-caps=+chown", "--ambient-caps=+chown"],
    { uid: all(7), prm: "1" },
  ],
]) {
  rootTest(`the container entry, with ${JSON.stringify(env)} from ${start.join(" ")}`, async () => {
    const owner = expected.groups ? expected.uid[0] : 0;
    expect(await enter(start, env)).toMatchObject({ states: [expected], owner });
  });
}

for (const [flags, command] of [
  ["--target=bun", "bun built.js"],
  ["--compile", "./built.js"],
]) {
  rootTest(`the container entry works after bun build ${flags}`, async () => {
    const build = `bun build main.ts ${flags} --outfile=built.js > /dev/null; rm main.ts server.ts`;
    expect(await enter(starts.root, {}, build, command)).toMatchObject({ states: [bare(1000)], owner: 1000 });
  });
}

anyTest("the page quotes the container example as it is", () => {
  const quoted = ["ts", "dockerfile", "yaml"].map(
    (language) => samples("docs/servers.md", language, "PUID, PGID and a volume")[0],
  );
  expect(quoted).toEqual(["main.ts", "Dockerfile", "compose.yaml"].map(example));
});

rootTest("groups that the container entry would lose can be named", async () => {
  const cwd = folder({ "main.ts": recipe("Groups in a container") + REPORT });
  const alpine = starts.accounts({ group: "video:x:27:root\ndisk:x:6:root\n" });
  const { stdout } = await exec([...alpine, "setpriv", "--groups=0,6,27,998", "bun", "main.ts"], { cwd });
  expect(JSON.parse(stdout)).toMatchObject([bare(1234, 99, [0, 27, 99, 998, 2000, 2001, 2002])]);
});

rootTest("a certificate is renewed after the drop, and a broken one changes nothing", async () => {
  const keys = folder();
  await issueCertificate(keys, "first");
  await serving("Renewing a TLS certificate", { keys }, async (pid, ask) => {
    const request = `new Promise((done) => { const socket = require("node:tls").connect(443, "127.0.0.1",
      { rejectUnauthorized: false }, () => done(socket.getPeerCertificate().subject.CN)); })`;
    const serves = (name) => answers(pid, () => ask(request), { ...APP, eff: "400", prm: "400" }, name);
    await serves("first");
    await issueCertificate(keys, "second");
    process.kill(pid, "SIGHUP");
    await serves("second");
    await Bun.write(join(keys, "cert.pem"), "broken");
    process.kill(pid, "SIGHUP");
    for (let tries = 0; tries < 5; tries++) expect(await ask(request)).toBe("second");
  });
});

rootTest("back to whoever ran sudo", async () => {
  const cwd = folder({ "main.ts": recipe("Back to whoever ran sudo") });
  appendFileSync(join(cwd, "main.ts"), REPORT);
  for (const [SUDO_UID, expected] of [
    ["2000", APP],
    ["0", { uid: all(0) }],
    [undefined, { uid: all(0) }],
  ]) {
    const { stdout } = await exec([...starts.accounts(), "bun", "main.ts"], { cwd, env: { SUDO_UID } });
    expect(JSON.parse(stdout)).toMatchObject([expected]);
  }
});

rootTest(
  "a database made before the drop is closed to the server, unless chownTree gave it over",
  async () => {
    const source = (
      give,
    ) => `import { Database } from "bun:sqlite"; import { chownTree, dropPrivileges } from "bun-privileges";
    const db = new Database("data/db"); db.run("create table t (a)");
    ${give ? 'chownTree("data", "5:5");' : ""} dropPrivileges("5:5"); db.run("insert into t values (1)");`;
    for (const give of [false, true]) {
      const cwd = folder({ "main.ts": source(give), "data/.keep": "" });
      expect((await exec(["bun", "main.ts"], { cwd })).status).toBe(give ? 0 : 1);
    }
  },
);
