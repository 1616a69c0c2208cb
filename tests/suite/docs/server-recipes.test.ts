// The recipes of docs/servers.md, run as they stand. They name no address, but their network has only loopback.
import { expect } from "bun:test";
import { appendFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { stateAfter } from "../../support/command.ts";
import { all, anyTest, bare, exec, rootTest } from "../../support/harness.ts";
import {
  containerEntry,
  entrypointIn,
  issueCertificate,
  read,
  samples,
  withKeys,
} from "../../support/samples.ts";
import { APP, answers, HEIR, serving } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const recipe = (heading) => samples("docs/servers.md", "ts", heading)[0];

const serveRecipe = (heading, { keys = "", start }, body) =>
  serving({ cwd: folder({ "main.ts": withKeys(recipe(heading), keys) }), start }, ["bun", "main.ts"], body);

rootTest("DynamicUser=, as the state that it makes", () => {
  const start = [...starts.holding(61234, "net_bind_service"), "--no-new-privs"];
  return serveRecipe("DynamicUser", { start }, (pid, ask) => answers(pid, ask, bare(61234, 61234, [])));
});

const REPORT = 'console.log(JSON.stringify(require("../support/proc.ts").states()));';

const example = (name) => read(`docs/examples/container/${name}`);
const capabilitiesIn = (yaml) => Bun.YAML.parse(yaml).services.app.cap_add.map((name) => name.toLowerCase());
const WRITE_HOME = 'require("node:fs").writeFileSync(process.env.HOME + "/file", "");';

/** A server that gives the example's folders away, and drops, by itself. */
const OWN_ENTRY = `import { chownTree, dropPrivileges } from "bun-privileges";
  import { states } from "../support/proc.ts";
  for (const path of ["/srv/data", "/home/bun"]) chownTree(path, "1000:1000");
  dropPrivileges("1000:1000", { keepCapabilities: ["CAP_NET_BIND_SERVICE"], inheritCapabilities: true, noNewPrivs: true });
  console.log(JSON.stringify(states())); ${WRITE_HOME}`;

/** Runs `entry`, with a server that reports who it is. */
async function enter(start, env, entry = containerEntry(), build = "true") {
  const server = `${REPORT} if (process.getuid() > 7) ${WRITE_HOME}`;
  const cwd = folder({ "srv/data/db": "", "home/bun/.keep": "", "entry.ts": OWN_ENTRY, "server.ts": server });
  const mounts = starts.inside("-m", `${build} > /dev/null; mount --bind srv /srv; mount --bind home /home`);
  const accounts = starts.accounts({ passwd: "bun:x:1000:1000::/home/bun:\n" });
  const { stdout, stderr, status } = await exec(
    [...accounts, ...mounts, ...start, ...entry, "bun", "server.ts"],
    {
      cwd,
      env,
    },
  );
  expect({ stderr, status }).toMatchObject({ status: 0 });
  return { stderr, states: JSON.parse(stdout), owner: statSync(join(cwd, "srv/data/db")).uid };
}

for (const [env, start, expected, said] of [
  [{ PUID: "1234", PGID: "99" }, ["setpriv", "--groups=0,998"], { ...bare(1234, 99, [99, 998]), ...HEIR }],
  [{}, starts.only("chown", "dac_override", "setuid", "setgid"), bare(1000), "lacks CAP_NET_BIND_SERVICE"],
  [{ PUID: "" }, starts.root, { ...bare(1000), ...HEIR }],
  [{}, starts.only(...capabilitiesIn(example("compose.yaml"))), { ...bare(1000), ...HEIR }],
  [{ PUID: "0" }, starts.root, { uid: all(0) }, "runs as root"],
  [{ PUID: "1234" }, starts.user(7), { uid: all(7), nnp: true }, "not as PUID 1234"],
  [{ PUID: "7" }, starts.user(7), { uid: all(7), nnp: true }, "can't write to"],
  [{ PUID: "1234" }, starts.holding(7, "chown"), { uid: all(7), prm: "1", nnp: true }, "not as PUID 1234"],
]) {
  rootTest(`the container entry, with ${JSON.stringify(env)} from ${start.join(" ")}`, async () => {
    const owner = expected.groups ? expected.uid[0] : 0;
    const stderr = said ? expect.stringContaining(said) : "";
    expect(await enter(start, env)).toMatchObject({ stderr, states: [expected], owner });
  });
}

for (const [flags, entry] of [
  ["--target=bun", ["bun", "built.js"]],
  ["--compile", ["./built.js"]],
]) {
  rootTest(`an entry that calls chownTree works after bun build ${flags}`, async () => {
    const build = `bun build entry.ts ${flags} --outfile=built.js > /dev/null; rm entry.ts`;
    expect(await enter(starts.root, {}, entry, build)).toMatchObject({
      stderr: "",
      states: [{ ...bare(1000), ...HEIR }],
      owner: 1000,
    });
  });
}

anyTest(
  "the container example's data lies outside the build folder, and the page names its .dockerignore",
  () => {
    const { services, volumes } = Bun.YAML.parse(example("compose.yaml"));
    expect(services.app.volumes.map((volume) => volume.split(":")[0])).toEqual(Object.keys(volumes));
    expect(read("docs/servers.md")).toMatch(/^For your own server.*examples\/container\/\.dockerignore/m);
    expect(example(".dockerignore").split("\n")).toContain("data");
  },
);

rootTest(
  "the container example's health check passes only while its server answers well, whatever the proxy says",
  async () => {
    const [, list] = /^HEALTHCHECK .* CMD (.*)/m.exec(example("Dockerfile").replaceAll("\\\n", ""));
    const accounts = starts.accounts({ passwd: "bun:x:1000:1000::/home/bun:\n" });
    // It answers every request well, so a check that went through it would pass.
    using proxy = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => new Response() });
    const proxies = { HTTP_PROXY: proxy.url.href, http_proxy: proxy.url.href, no_proxy: "other.invalid" };
    const statusWith = async (status) => {
      using server = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => new Response("", { status }) });
      return (await exec([...accounts, ...JSON.parse(list)], { env: { PORT: `${server.port}`, ...proxies } }))
        .status;
    };
    const withNoServer = await exec([...accounts, ...starts.network(), ...JSON.parse(list)], {
      env: { PORT: "80" },
    });
    expect([await statusWith(200), await statusWith(500), withNoServer.status]).toEqual([0, 1, 1]);
  },
);

for (const [page, user] of [
  ["README.md", bare(3000)],
  ["docs/servers.md", APP],
]) {
  rootTest(`the ENTRYPOINT of ${page} keeps the one capability`, async () => {
    const [[path, ...args]] = entrypointIn(read(page));
    expect(path).toBe("/app/node_modules/.bin/bun-privileges");
    const accounts = { passwd: "nobody:x:3000:3000::/:\n" };
    expect(await stateAfter(args, { accounts })).toMatchObject({
      ...user,
      ...HEIR,
      nnp: expect.any(Boolean),
    });
  });
}

for (const [at, yaml] of [...samples("docs/servers.md", "yaml"), example("compose.yaml")].entries()) {
  rootTest(`with list ${at + 1} of capabilities, a root parent passes SIGTERM on`, async () => {
    const cwd = folder({
      "package.json": JSON.stringify({
        scripts: { start: "bun-privileges --cap-add NET_BIND_SERVICE app bun server.ts" },
      }),
      "server.ts": `${example("server.ts")} setTimeout(() => console.log("up"));`,
    });
    // The signal is sent from outside, as a runtime's is. The PID namespace ends a server that outlives it.
    const script = `"$@" > log & until grep -q up log; do sleep 0.05; done; kill $!
      for try in $(seq 40); do grep -qs "^Uid:.2000" /proc/*/status || exit 0; sleep 0.05; done; exit 1`;
    const start = [...starts.ownProcesses, ...starts.accounts(), ...starts.network()];
    const stops = async (names) => {
      await Bun.write(join(cwd, "log"), "");
      const command = [...start, "sh", "-c", script, "sh", ...starts.only(...names), "bun", "run", "start"];
      // `bun run` puts /tmp/node_modules/.bin on PATH, which anyone could make.
      return (await exec(command, { cwd, env: { PORT: "80", BUN_PRIVILEGES_TRUST_USER: "1" } })).status === 0;
    };
    const names = capabilitiesIn(yaml);
    expect([await stops(names), await stops(names.filter((name) => name !== "kill"))]).toEqual([true, false]);
  });
}

rootTest("groups that the container entry would lose can be named", async () => {
  const cwd = folder({ "main.ts": recipe("Groups in a container") + REPORT });
  const alpine = starts.accounts({ group: "video:x:27:root\ndisk:x:6:root\n" });
  const { stdout } = await exec([...alpine, "setpriv", "--groups=0,6,27,998", "bun", "main.ts"], { cwd });
  expect(JSON.parse(stdout)).toMatchObject([bare(1234, 99, [0, 27, 99, 998, 2000, 2001, 2002])]);
});

rootTest("a certificate is renewed after the drop, and a broken one changes nothing", async () => {
  const keys = folder();
  await issueCertificate(keys, "first");
  await serveRecipe("Renewing a TLS certificate", { keys }, async (pid, ask) => {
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
