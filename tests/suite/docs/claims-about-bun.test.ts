// What the docs say of Bun's own behaviour. The release check runs this on the oldest and the newest Bun.
import { expect } from "bun:test";
import { appendFileSync, chmodSync, readdirSync, readlinkSync, statSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest, run, spawn, watch } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { issueCertificate } from "../../support/samples.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

function closedFolder(files) {
  const closed = folder(files);
  chmodSync(closed, 0o700);
  return closed;
}

rootTest("after a drop, root's pipe, the environment's file and a closed module don't open", async () => {
  const closed = closedFolder({ "late.ts": "export {};" });
  const body = async (library, witness, closed) => {
    library.dropPrivileges("5:5");
    const codes = [witness.attempt(() => witness.fs.openSync("/dev/stdout", "a")).code];
    codes.push(witness.attempt(() => witness.fs.openSync("/proc/self/environ")).code);
    return [...codes, (await witness.attempt(() => import(`${closed}/late.ts`))).code !== "ok"];
  };
  expect(await run(["sh", "-c", '"$@" | cat', "sh"], body, closed)).toEqual(["EACCES", "EACCES", true]);
});

rootTest("server.reload keeps the old certificate", async () => {
  const [first, second] = [folder(), folder()];
  await Promise.all([issueCertificate(first, "first"), issueCertificate(second, "second")]);
  const body = (_, witness, folders) => {
    const [old, renewed] = folders.map((path) => ({
      hostname: "127.0.0.1",
      port: 0,
      fetch: () => new Response(),
      tls: {
        key: witness.fs.readFileSync(`${path}/key.pem`),
        cert: witness.fs.readFileSync(`${path}/cert.pem`),
      },
    }));
    const server = Bun.serve(old);
    server.reload(renewed);
    const socket = require("node:tls").connect(server.port, "127.0.0.1", { rejectUnauthorized: false });
    return new Promise((done) =>
      socket.on("secureConnect", () => done(socket.getPeerCertificate().subject.CN)),
    );
  };
  expect(await run([], body, [first, second])).toBe("first");
});

rootTest("a server answers during an await, and catches what its handler throws", async () => {
  const body = async (library) => {
    const server = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      fetch: () => library.dropPrivileges("ghost", { exitOnFailure: false }),
    });
    return [(await fetch(server.url)).status, await Bun.sleep(50).then(process.getuid)];
  };
  expect(await run([], body)).toEqual([500, 0]);
});

for (const flag of ["--hot", "--watch"]) {
  rootTest(`${flag} keeps a folder open, and only --watch has to bind again`, async () => {
    const source = `Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response() });
      require("bun-privileges").dropPrivileges("5:5");`;
    const cwd = folder({ "main.ts": `${source} console.error("first");` });
    const child = spawn([...starts.network(), "bun", flag, "main.ts"], { cwd });
    try {
      const until = watch(child.stderr);
      await until(/first/);
      const links = readdirSync(`/proc/${child.pid}/fd`).map((fd) => `/proc/${child.pid}/fd/${fd}`);
      expect(
        links.filter((link) => statSync(link).isDirectory()).map((link) => readlinkSync(link)),
      ).toContain(cwd);
      appendFileSync(join(cwd, "main.ts"), 'console.error("sec" + "ond");');
      expect((await until(/second|EACCES/))[0]).toBe(flag === "--hot" ? "second" : "EACCES");
    } finally {
      child.kill("SIGKILL");
    }
  });
}

rootTest("process.setuid can leave a way back, and knows no large ID", async () => {
  const wayBack = () => [process.setuid(5), process.setuid(0)] && process.getuid();
  for (const start of [starts.ambient(), starts.noFixup]) expect(await run(start, wayBack)).toBe(0);
  expect(await run([], (_, witness) => witness.attempt(() => process.setuid(2 ** 31 + 1)).code)).not.toBe(
    "ok",
  );
});

rootTest("process.setgid can't find a group that has many members", async () => {
  const members = Array.from({ length: 5000 }, (_, at) => `member${at}`);
  const body = (library, witness) => [
    witness.attempt(() => process.setgid("many")).code,
    library.lookupGroup("many").gid,
  ];
  expect(await run(starts.accounts({ group: `many:x:77:${members}\n` }), body)).toEqual([
    "ERR_UNKNOWN_CREDENTIAL",
    77,
  ]);
});

rootTest("a monorepo's package doesn't get the preload from the bunfig.toml at the top", async () => {
  const made = project("ordinary", {
    owner: "4321:77",
    files: { "package.json": '{ "workspaces": ["part"] }' },
  });
  await exec(["sh", "-ec", "mkdir part; mv who.test.ts part; echo {} > part/package.json"], made);
  expect((await bunTest(starts.root, { ...made, cwd: join(made.cwd, "part") })).output).toContain("who: 0:0");
});

rootTest("under --bail a report goes only where the user can write", async () => {
  const made = project("ordinary", {
    owner: "4321:77",
    files: { "own.test.ts": 'test("a", () => expect(1).toBe(2));' },
  });
  for (const place of [made.cwd, made.env.HOME])
    await bunTest(starts.root, made, [
      "own",
      "--bail",
      "--reporter=junit",
      `--reporter-outfile=${place}/junit.xml`,
    ]);
  expect([made.cwd, made.env.HOME].map((place) => Bun.file(`${place}/junit.xml`).size > 0)).toEqual([
    true,
    false,
  ]);
});

rootTest(
  "after a drop, root's private TMPDIR is closed, and a profile needs a folder of the user's",
  async () => {
    const cwd = folder({
      "main.ts": `require("bun-privileges").dropPrivileges("5:5");
      try { require("node:fs").mkdtempSync(require("node:os").tmpdir() + "/"); } catch ({ code }) { console.log(code); }`,
    });
    await exec(["sh", "-ec", "mkdir -m 700 private own; chown 5 own"], { cwd });
    const profiles = () => [...new Bun.Glob("**/*.cpuprofile").scanSync(cwd)].length;
    const closed = await exec(["bun", "--cpu-prof", "main.ts"], {
      cwd,
      env: { TMPDIR: join(cwd, "private") },
    });
    expect([closed.stdout, profiles()]).toEqual(["EACCES\n", 0]);
    const cured = await exec(["bun", "--cpu-prof", "--cpu-prof-dir=own", "main.ts"], {
      cwd,
      env: { TMPDIR: join(cwd, "own") },
    });
    expect([cured.stdout, profiles()]).toEqual(["", 1]);
  },
);

rootTest(
  "in withFilesystemUser, existsSync and access answer as root, and statSync as the user",
  async () => {
    const body = (library, { fs, attempt }, path) =>
      library.dropUidTemp(65534) &&
      library.withFilesystemUser("5:5", () => [
        fs.existsSync(path),
        ...[fs.accessSync, fs.statSync].map((call) => attempt(() => call(path)).code),
      ]);
    expect(await run(starts.root, body, join(closedFolder({ file: "" }), "file"))).toEqual([
      true,
      "ok",
      "EACCES",
    ]);
  },
);

rootTest("after a drop, Bun.$ needs a working directory that the user can open", async () => {
  const body = async (library, witness) => {
    library.dropPrivileges("5:5");
    const shell = async () => (await witness.attempt(async () => await Bun.$`true`)).code;
    const inClosed = await shell();
    process.chdir("/");
    return [inClosed, await shell()];
  };
  expect(await run(starts.root, body, null, { cwd: closedFolder() })).toEqual(["EACCES", "ok"]);
});

rootTest("node:dgram binds after a drop that follows its call", async () => {
  const body = (library, _, keepCapabilities) =>
    new Promise((resolve) => {
      const socket = require("node:dgram").createSocket("udp4");
      socket.on("error", ({ code }) => resolve(code)).bind(53, "127.0.0.1", () => resolve("bound"));
      library.dropPrivileges("5:5", { keepCapabilities });
    });
  const outcomes = [[], ["CAP_NET_BIND_SERVICE"]].map((kept) => run(starts.network(), body, kept));
  expect(await Promise.all(outcomes)).toEqual(["EACCES", "bound"]);
});
