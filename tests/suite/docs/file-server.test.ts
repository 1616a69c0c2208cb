// docs/examples/file-server.ts, and the samples of scopes.md and of the refusal that serve a descriptor.
import { expect } from "bun:test";
import { chmodSync, readdirSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { runExample, SMALL, sendMixed, usageOf, withFileServer } from "../../support/file-server.ts";
import { rootTest, run } from "../../support/harness.ts";
import { states } from "../../support/proc.ts";
import { read, samples } from "../../support/samples.ts";
import { APP, eventually } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const AT_REST = { uid: [0, 65534, 0, 65534], gid: [0, 65534, 0, 65534], groups: [], eff: "0" };

rootTest("the file server gives each user the right answer, and leaks no descriptor", () =>
  withFileServer(async (pid, requests) => {
    const { files } = usageOf(pid);
    expect(await sendMixed(requests, requests.length * 5)).toEqual([]);
    await eventually(() => expect(usageOf(pid).files).toBe(files));
    expect(states(pid)).toMatchObject([AT_REST]);
  }),
);

/** Runs the example for user 5. `body` gets its pid, and a function that fetches a file. */
const withExample = ({ cwd, ...options }, body) =>
  runExample(cwd, ["5:5"], { stderr: "ignore", ...options }, (pid, url, [token]) =>
    body(pid, (name) => fetch(url + name, { headers: { authorization: `Bearer ${token}` } })),
  );

/** Puts `code` in front of a piece of the example's source. */
const before = (piece, code) => (source) => {
  expect(source.split(piece)).toHaveLength(2);
  return source.replace(piece, code + piece);
};

rootTest(
  "the file server binds a low port, and leaves nothing of nobody's in the temporary folder",
  async () => {
    const TMPDIR = folder();
    chmodSync(TMPDIR, 0o1777);
    await withExample({ cwd: folder(), start: starts.network(), env: { PORT: "80" } }, (pid) =>
      expect(states(pid)).toMatchObject([AT_REST]),
    );
    await withExample({ cwd: folder({ file: "text" }), env: { TMPDIR } }, async (_, get) =>
      expect(await (await get("file")).text()).toBe("text"),
    );
    expect(readdirSync(TMPDIR).map((name) => statSync(join(TMPDIR, name)).uid)).toEqual([0]);
  },
);

rootTest("a file that shrinks while it is sent breaks the transfer, and is closed", () => {
  const cwd = folder({ file: "" });
  truncateSync(join(cwd, "file"), 1 << 30);
  return withExample({ cwd }, async (pid, get) => {
    const { files } = usageOf(pid);
    const response = await get("file");
    truncateSync(join(cwd, "file"), 0);
    expect([
      response.status,
      await response.bytes().then(
        () => "whole",
        () => "broken",
      ),
    ]).toEqual([200, "broken"]);
    await eventually(() => expect(usageOf(pid).files).toBe(files));
  });
});

for (const [size, left, expected] of [
  [10, 9, 500],
  [2 * SMALL, 0, 500],
  // Nothing is left after the first piece.
  [2 * SMALL, 16 * 1024, "broken"],
  [2 * SMALL, 2 * SMALL - 1, "broken"],
]) {
  rootTest(`a file that shrinks from ${size} bytes to ${left} before its first read is no success`, () => {
    const cwd = folder({ file: Buffer.alloc(size) });
    chmodSync(join(cwd, "file"), 0o666);
    const change = before("if (!bytes) return", `require("node:fs").truncateSync("${cwd}/file", ${left});`);
    return withExample({ cwd, change }, async (_, get) => {
      const outcome = await get("file")
        .then(async (response) => (await response.bytes()) && response.status)
        .catch(() => "broken");
      expect(outcome).toBe(expected);
    });
  });
}

rootTest(
  "the file server exits if the identity wasn't restored, and on no other error of the library's",
  () => {
    const faults = `if (name === "ghost") resolveIdentity(name);
    if (name === "refused") withFilesystemUser("5:5", () => Bun.file("/"));
    if (name === "stuck") withFilesystemUser("5:5", () => require("../support/kernel.ts").sabotage("setfsuid", 1));`;
    const start = [...starts.root, "--no-new-privs"];
    const change = before("return send(request", faults);
    return withExample({ cwd: folder({ file: "" }), start, change }, async (_, get) => {
      const outcomes = [];
      for (const name of ["ghost", "refused", "file", "stuck"])
        outcomes.push(
          await get(name).then(
            ({ status }) => status,
            () => "ended",
          ),
        );
      expect(outcomes).toEqual([500, 500, 200, "ended"]);
    });
  },
);

const sampleUnder = (heading) => samples("docs/scopes.md", "ts", heading)[0];
const SAMPLE = sampleUnder("One request");

/** Runs `body` in a server that the sample has started, in a folder that holds `files` and a secret of root's. */
function behindSample(body, files = {}) {
  const cwd = folder({ "home/app/report.pdf": "report", secret: "root's", "sample.ts": SAMPLE, ...files });
  const setUp = "chown -R 2000:2000 home/app; chmod 700 home/app; chmod 640 secret; mount --bind home /home";
  const start = [
    ...starts.accounts(),
    ...starts.network(),
    ...starts.inside("-m", setUp),
    ...starts.extraGroups,
  ];
  const source = `async (...args) => { await import("${cwd}/sample.ts"); return (${body})(...args); }`;
  return run(start, source, cwd, { cwd });
}

rootTest(
  "the sample for one request serves the user's file, closes it, and leaves root's files closed",
  async () => {
    const seen = await behindSample(async (_, { attempt, states }) => {
      const answers = new Set();
      for (const method of Array(20).fill(["GET", "HEAD"]).flat())
        answers.add(await (await fetch("http://127.0.0.1:3000/", { method })).text());
      const isOpen = () =>
        `${Bun.spawnSync(["sh", "-c", `ls -l /proc/${process.pid}/fd`]).stdout}`
          .match(/report\.pdf|socket/g)
          .includes("report.pdf");
      for (let tries = 0; tries < 200 && isOpen(); tries++) await Bun.sleep(25);
      return [[...answers], isOpen(), (await attempt(() => Bun.file("secret").text())).code, states()];
    });
    expect(seen).toMatchObject([["report", ""], false, "EACCES", [AT_REST]]);
  },
);

rootTest(
  "at rest, /proc/sys and a child lack root's powers, but a shell and a scope for root have them",
  async () => {
    const seen = await behindSample(({ withFilesystemUser }, { attempt, fs }) => {
      const { spawnSync } = Bun;
      const setting = "/proc/sys/net/ipv4/ip_forward";
      return [
        attempt(() => withFilesystemUser("app", () => fs.openSync(setting, "r+"))).code,
        withFilesystemUser("app", () => `${spawnSync(["cat", "secret"]).stderr}`),
        `${spawnSync(["sh", "-c", "cat secret"]).stdout}`,
        withFilesystemUser("root", () => fs.readFileSync("secret", "utf8")),
      ];
    });
    expect(seen).toEqual(["EACCES", expect.stringContaining("Permission denied"), "root's", "root's"]);
  },
);

rootTest(
  "at rest, the sample for one child starts it as the user, in its folder and with its TMPDIR",
  async () => {
    const [command] = /\[\.\.\.asApp, "env".*\]/.exec(read("docs/scopes.md"));
    const files = {
      "child.ts": sampleUnder("One child")
        .replace('[...asApp, "./job"]', command)
        .replace('stdout: "inherit"', 'stdout: "ignore"'),
      "home/app/job": "#!/bin/sh\necho $PWD $TMPDIR > said; cat /proc/self/status > status",
    };
    const seen = await behindSample(async ({ withFilesystemUser }, { fs, parse }, cwd) => {
      withFilesystemUser("app", () => fs.chmodSync("/home/app/job", 0o755));
      await import(`${cwd}/child.ts`);
      const left = (name) => withFilesystemUser("app", () => fs.readFileSync(`/home/app/${name}`, "utf8"));
      return [left("said"), parse(left("status"))];
    }, files);
    expect(seen).toMatchObject(["/home/app /home/app/tmp\n", APP]);
  },
);

rootTest("at rest, the sample for SQLite writes to the user's database", async () => {
  const files = {
    "notes.ts": sampleUnder("From withFilesystemUser").replace("console.log(rows)", "export { rows }"),
  };
  const seen = await behindSample(async ({ withFilesystemUser }, { fs }, cwd) => {
    const { rows } = await import(`${cwd}/notes.ts`);
    return [rows, withFilesystemUser("app", () => fs.statSync("/home/app/notes.db").uid)];
  }, files);
  expect(seen).toEqual([[{ text: "hello" }], 2000]);
});

rootTest("the refusal and the changelog show that sample's way to serve a descriptor", async () => {
  const { message } = await run(starts.root, (library, witness) =>
    witness.attempt(() => library.withFilesystemUser("5:5", () => Bun.file("/"))),
  );
  const [form] = /Readable\.toWeb\(.*?\)\)/.exec(SAMPLE);
  for (const text of [message, read("CHANGELOG.md")]) expect(text).toContain(`new Response(${form})`);
});
