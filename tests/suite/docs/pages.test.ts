// The manual's samples type-check and run, its links lead somewhere, and it names every export.
import { expect } from "bun:test";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { anyTest, bare, exec, rootTest, run } from "../../support/harness.ts";
import { findBrokenLinks } from "../../support/links.ts";
import { bunTest, project, saw, strictConfig } from "../../support/project.ts";
import { entrypointIn, issueCertificate, read, samples } from "../../support/samples.ts";
import { checkout, folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const find = (pattern) => [...new Bun.Glob(pattern).scanSync(checkout)];
const pages = ["README.md", ...find("docs/*.md")];

anyTest("the samples and examples type-check", async () => {
  const sources = [...pages.flatMap((page) => samples(page)), ...find("docs/examples/**/*.ts").map(read)];
  const cwd = folder({
    "tsconfig.json": strictConfig("preserve"),
    ...Object.fromEntries(sources.map((source, at) => [`${at}.ts`, source])),
  });
  expect(sources.length).toBeGreaterThan(10);
  const checked = await exec([process.execPath, join(checkout, "node_modules/.bin/tsc")], {
    cwd,
    env: process.env,
  });
  expect(checked).toMatchObject({ output: "", status: 0 });
});

const serve = async (_, witness, path) => {
  await import(path);
  await Bun.sleep(20);
  return [await (await fetch("http://127.0.0.1/")).text(), witness.states()];
};

rootTest("the README's server, and one on node:http, run with the least capabilities", async () => {
  const accounts = starts.accounts({ passwd: "nobody:x:2000:2000::/:\n" });
  // The samples name no address, but this network has only loopback.
  const start = [
    ...accounts,
    ...starts.network(),
    ...starts.only("setuid", "setgid", "net_bind_service"),
    "--no-new-privs",
  ];
  for (const code of [
    samples("README.md")[0],
    `require("node:http").createServer((_, response) => response.end("hello")).listen(80);
    require("bun-privileges").dropPrivileges("app");`,
  ]) {
    const path = join(folder({ "sample.ts": `const console = { log() {} };\n${code}` }), "sample.ts");
    expect(await run(start, serve, path)).toMatchObject([
      "hello",
      [{ ...bare(2000), groups: expect.any(Array) }],
    ]);
  }
});

rootTest("the README's line confirms a drop, and shows a thread that differs", async () => {
  const [line] = samples("README.md", "sh", "Confirming a drop");
  const body = (library, witness, line) => {
    const ask = () =>
      `${Bun.spawnSync(["sh", "-c", `PID=${process.pid}; ${line}`]).stdout}`.trim().split(/\s*\n/);
    witness.syscall("setfsgid", 9);
    const differing = ask().length;
    witness.syscall("setfsgid", 0);
    library.dropPrivileges("5:6");
    return [differing, ask()];
  };
  expect(await run(starts.root, body, line)).toEqual([
    5,
    ["CapPrm:\t0000000000000000", "Gid:\t6\t6\t6\t6", "Groups:\t6", "Uid:\t5\t5\t5\t5"],
  ]);
});

rootTest("the testing page's sample passes", async () => {
  const files = {
    "bunfig.toml": samples("docs/testing.md", "toml")[0],
    "page.test.ts": samples("docs/testing.md")[0],
  };
  expect(await bunTest(starts.network(), project("ordinary", { files }), ["page"])).toMatchObject({
    status: 0,
    pass: 2,
  });
});

for (const owner of [undefined, "4321:77"]) {
  rootTest(
    `the testing page's recipe for a drop passes, in a checkout owned by ${owner ?? "root"}`,
    async () => {
      const [server, test] = samples("docs/testing.md", "ts", "Testing a drop");
      const outcomeWith = (source) => {
        const files = { "server.ts": source, "page.test.ts": test };
        return bunTest(starts.network(), project("ordinary", { owner, files }), ["page"]);
      };
      expect(await outcomeWith(server)).toMatchObject({ status: 0, pass: 1 });
      expect(await outcomeWith(server.replace("if (isPrivileged())", "if (false)"))).toMatchObject({
        fail: 1,
        output: expect.stringContaining('Received: "uid 0"'),
      });
    },
  );
}

anyTest("each section that a message names is in the manual", () => {
  const source = find("src/**/*.ts").map(read).join("\n");
  const named = [...source.matchAll(/under "([^"]+)" in bun-privileges\/(docs\/\w+\.md)/g)];
  expect(named).toHaveLength(3);
  for (const [, heading, page] of named) expect(read(page)).toContain(`# ${heading}\n`);
});

// The first five follow the test user's variables, and the next two warn of uid 0.
// afterAll puts the preload's own clean-up behind the hooks of later preloads.
const REPLACED = [
  ...["Bun.spawn", "Bun.spawnSync", "Bun.which", "os.homedir", "os.userInfo"],
  ...["process.getuid", "process.geteuid", "afterAll"],
];

rootTest("the helpers replace no other function", async () => {
  const files = {
    "bunfig.toml": '[test]\npreload = ["./before.ts", "bun-privileges/preload"]\n',
    "before.ts": `const load = process.getBuiltinModule;
      const owners = { Bun, process, os: load("node:os"), fs: load("node:fs"), child: load("node:child_process"), test: load("bun:test") };
      globalThis.functions = () => new Map(Object.entries(owners).flatMap(([prefix, owner]) =>
        Object.entries(Object.getOwnPropertyDescriptors(owner))
          .filter(([, { value }]) => typeof value === "function")
          .map(([name, { value }]) => [prefix === "test" ? name : prefix + "." + name, value])));
      globalThis.before = functions();`,
    "own.test.ts": `for (const [name, value] of functions()) if (value !== before.get(name)) console.log("saw", name);`,
  };
  const runs = [undefined, "4321:77"].map((owner) =>
    bunTest(starts.root, project("parity", { owner, files }), ["own"]),
  );
  const replaced = (await Promise.all(runs)).flatMap(saw).map((line) => line.slice("saw ".length));
  expect(new Set(replaced)).toEqual(new Set(REPLACED));
});

rootTest("after a drop, the open descriptor of root's pipe can be written", async () => {
  const body = (library, witness) =>
    library.dropPrivileges("app") && witness.attempt(() => witness.fs.writeSync(1, " ")).code;
  expect(await run(starts.accounts(), body)).toBe("ok");
});

rootTest("after a chroot local time is UTC, unless TZ is set or a date was formatted before", async () => {
  // Bun goes by the name that /etc/localtime leads to. musl's loader needs its own file there too.
  const scratch = folder();
  await exec(["sh", "-c", "cp /etc/ld-musl-*.path .; ln -s /usr/share/zoneinfo/Asia/Tokyo localtime"], {
    cwd: scratch,
  });
  const etc = starts.inside("-m", `mount --bind ${scratch} /etc`);
  const hour = (isFormatted, env) =>
    run(
      etc,
      (library, _, [chroot, isFormatted]) => {
        if (isFormatted) new Date().toString();
        library.dropPrivileges("5:5", { chroot });
        return new Date(0).getHours();
      },
      [folder(), isFormatted],
      { env },
    );
  expect(await Promise.all([hour(false), hour(true), hour(false, { TZ: "Asia/Tokyo" })])).toEqual([0, 9, 9]);
});

rootTest(
  "after a chroot, a host's name and NODE_EXTRA_CA_CERTS need their files in the new root",
  async () => {
    const jail = folder({ "etc/hosts": "127.0.0.1 named.test\n" });
    await issueCertificate(join(jail, "etc"), "named.test");
    // In a process of its own, because a TLS server would load the certificates before the drop.
    const server = `Bun.serve({ hostname: "127.0.0.1", port: 443, fetch: () => new Response(),
    tls: { key: Bun.file("${jail}/etc/key.pem"), cert: Bun.file("${jail}/etc/cert.pem") } }); console.log();`;
    const body = async (library, witness, [chroot, server]) => {
      await Bun.spawn(["bun", "-e", server]).stdout.getReader().read();
      library.dropPrivileges("5:5", { chroot });
      const signal = AbortSignal.timeout(5000);
      return (await witness.attempt(() => fetch("https://named.test/", { signal }))).code;
    };
    const withoutCertificate = folder({ "etc/hosts": "127.0.0.1 named.test\n" });
    const start = [...starts.ownProcesses, ...starts.network()];
    const [whole, partial, empty] = await Promise.all(
      [jail, withoutCertificate, folder()].map((chroot) =>
        run(start, body, [chroot, server], { env: { NODE_EXTRA_CA_CERTS: "/etc/cert.pem" } }),
      ),
    );
    expect([whole, partial]).toEqual(["ok", "DEPTH_ZERO_SELF_SIGNED_CERT"]);
    expect([whole, partial]).not.toContain(empty);
  },
);

rootTest(
  "under noNewPrivs a program's file capabilities grant nothing, but an inherited one does",
  async () => {
    const cwd = folder();
    await exec(["sh", "-ec", "cp /bin/cat .; setcap cap_net_raw+p cat"], { cwd });
    const body = (library, witness, options) =>
      library.dropPrivileges("5:5", options) &&
      witness.parse(`${Bun.spawnSync(["./cat", "/proc/self/status"]).stdout}`).prm;
    const kept = { keepCapabilities: ["CAP_NET_RAW"], inheritCapabilities: true };
    const seen = [{}, { noNewPrivs: true }, { noNewPrivs: true, ...kept }].map((options) =>
      run(starts.root, body, options, { cwd }),
    );
    expect(await Promise.all(seen)).toEqual(["2000", "0", "2000"]);
  },
);

anyTest("every export has a doc comment, and is in the docs", () => {
  const source = find("src/**/*.ts").map(read).join("\n");
  const docs = read("docs/api.md") + read("docs/errors.md");
  const names = ["src/index.ts", "src/ids.ts", "src/testing/index.ts"].flatMap((entry) =>
    [...read(entry).matchAll(/^export (?:(?:type )?\{([^}]*)\}|\w+ (\w+))/gm)].flatMap(
      ([, list, name]) => name ?? list.replaceAll("type ", "").match(/\w+/g),
    ),
  );
  expect(names.length).toBeGreaterThan(50);
  expect(names.filter((name) => !new RegExp(`\\*/\\nexport \\w+ ${name}\\b`).test(source))).toEqual([]);
  expect(names.filter((name) => !new RegExp(`\`${name}\\b`).test(docs))).toEqual([]);
});

anyTest("a test takes every Dockerfile and script from its page, by its heading", () => {
  const lines = find("tests/{suite,release}/**/*.{ts,sh}").flatMap((path) => read(path).split("\n"));
  const blocks = ["README.md", "CHANGELOG.md", "docs/command.md", "docs/servers.md"].flatMap((page) =>
    read(page)
      .split(/^##+ /m)
      .flatMap((section) =>
        [...section.matchAll(/^```(dockerfile|sh)$/gm)].map(([, language]) => [
          page,
          language,
          section.split("\n")[0],
        ]),
      ),
  );
  expect(blocks.length).toBeGreaterThan(10);
  // A test takes only the first block of its language under a heading.
  expect(new Set(blocks.map(String)).size).toBe(blocks.length);
  const isTaken = (words) => lines.some((line) => words.every((word) => line.includes(word)));
  expect(blocks.filter((words) => !isTaken(words))).toEqual([]);
});

anyTest("every tarball's name has this version", () => {
  const { version } = JSON.parse(read("package.json"));
  const examples = find("docs/examples/**/*").filter((path) => !/\.tgz$|node_modules/.test(path));
  const names = [...pages, "CHANGELOG.md", ...examples].flatMap((path) =>
    (read(path).match(/bun-privileges-[\w.-]*\.tgz/g) ?? []).map((name) => `${path}: ${name}`),
  );
  expect(names.length).toBeGreaterThan(3);
  expect(names.filter((name) => !name.endsWith(` bun-privileges-${version}.tgz`))).toEqual([]);
});

anyTest("every link leads to a file and a heading", () => {
  expect(findBrokenLinks(checkout)).toEqual([]);
});

anyTest("every test that a page names is there", () => {
  const paths = pages.flatMap((page) => read(page).match(/(?<=`)tests\/[\w./-]+(?=`)/g) ?? []);
  expect([paths.length > 10, paths.filter((path) => !existsSync(join(checkout, path)))]).toEqual([true, []]);
});

anyTest("the changelog and the security policy name this version", () => {
  const { version } = JSON.parse(read("package.json"));
  expect(read("CHANGELOG.md").match(/^## (.*)/m)[1]).toBe(version);
  expect(read("SECURITY.md")).toContain(`now ${version}.`);
});

const dockerfiles = [
  ...pages.flatMap((page) => samples(page, "dockerfile")),
  read("docs/examples/container/Dockerfile"),
];

anyTest(
  "every Dockerfile that starts a server ends by trying the command, with its ENTRYPOINT's user and --chown",
  () => {
    const whole = dockerfiles.filter((text) => /^CMD |^ENTRYPOINT .*--chown/m.test(text));
    expect(whole).toHaveLength(6);
    for (const text of whole) {
      const [entrypoint] = entrypointIn(text);
      const last = text.replaceAll("\\\n", "").trimEnd().split("\n").at(-1);
      const isLongForm = entrypoint[0] === "bun";
      const gifts = entrypoint.filter((word, at) => word === "--chown" || entrypoint[at - 1] === "--chown");
      if (isLongForm)
        expect(JSON.parse(last.replace("RUN", ""))).toEqual([...entrypoint, "bun", "--version"]);
      else expect(last).toBe(["RUN", entrypoint[0], ...gifts, entrypoint.at(-1), "true"].join(" "));
    }
  },
);

anyTest("no recipe gives the app's code to the user", () => {
  const given = dockerfiles.flatMap(
    (text) => text.match(/--chown=.*|(?<=chown (-R )?\w+:\w+ |"--chown", "|--chown )[^\s"]+/g) ?? [],
  );
  expect(new Set(given)).toEqual(new Set(["/srv/data", "/home/bun", "/home/app"]));
});
