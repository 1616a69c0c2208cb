// The samples of docs/scopes.md, run from the page. They name no address, but their network has only loopback.
import { expect } from "bun:test";
import { resting, rootTest, run } from "../../support/harness.ts";
import { read, samples } from "../../support/samples.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const sampleUnder = (heading) => samples("docs/scopes.md", "ts", heading)[0];
const [REQUEST, CHILD] = ["One request", "One child"].map(sampleUnder);
const AT_REST = resting(3000);

/** Runs `body` in a server that `sample` has started, in a folder that holds `files` and a secret of root's. */
function behind(sample, body, files = {}, { setUp = ":", start = starts.extraGroups } = {}) {
  const cwd = folder({ "home/app/report.pdf": "report", secret: "root's", "sample.ts": sample, ...files });
  const script = `chown -R 2000:2000 home/app; chmod 700 home/app; chmod 640 secret; ${setUp}; mount --bind home /home`;
  const prefix = [
    ...starts.ownProcesses,
    ...starts.asChild,
    ...starts.accounts({ passwd: "files:x:3000:3000::/:\n" }),
    ...starts.network(),
    ...starts.inside("-m", script),
    ...start,
  ];
  const source = `async (...args) => { await import("${cwd}/sample.ts"); return (${body})(...args); }`;
  return run(prefix, source, cwd, { cwd, env: { NODE_ENV: "production" } });
}

/** The links in /proc/self/fd that match, once there are none or after a few seconds. */
async function leftOpen(fs, pattern) {
  const link = (fd) => {
    try {
      return fs.readlinkSync(`/proc/self/fd/${fd}`);
    } catch {
      return "";
    }
  };
  const find = () => fs.readdirSync("/proc/self/fd").filter((fd) => pattern.test(link(fd)));
  for (let tries = 0; tries < 200 && find().length > 0; tries++) await Bun.sleep(25);
  return find().map(link);
}

rootTest(
  "the sample for one request serves the user's file, closes it, and leaves root's files closed",
  async () => {
    const body = `async (_, { attempt, fs, states }) => {
    const answers = new Set();
    for (const method of Array(20).fill(["GET", "HEAD"]).flat())
      answers.add(await (await fetch("http://127.0.0.1:3000/", { method })).text());
    const secret = await attempt(() => Bun.file("secret").text());
    return [[...answers], await (${leftOpen})(fs, /report/), secret.code, states()];
  }`;
    expect(await behind(REQUEST, body)).toMatchObject([["report", ""], [], "EACCES", [AT_REST]]);
  },
);

const ask = async () => {
  const response = await fetch("http://127.0.0.1:3000/");
  return [response.status, await response.text()];
};

rootTest("the sample for one request follows no link, and doesn't wait for a FIFO", async () => {
  const instead = (command) =>
    behind(REQUEST, ask, {}, { setUp: `rm home/app/*; ${command} home/app/report.pdf` });
  expect((await instead("ln -s /proc/self/maps"))[0]).toBe(500);
  expect(await instead("mkfifo")).toEqual([200, ""]);
});

rootTest(
  "at rest, /proc/sys and a shell lack root's powers, but a scope for root reads its files",
  async () => {
    const seen = await behind(REQUEST, ({ withFilesystemUser }, { attempt, fs }) => [
      attempt(() => withFilesystemUser("app", () => fs.openSync("/proc/sys/net/ipv4/ip_forward", "r+"))).code,
      `${Bun.spawnSync(["sh", "-c", "cat secret"]).stderr}`,
      withFilesystemUser("root", () => fs.readFileSync("secret", "utf8")),
    ]);
    expect(seen).toEqual(["EACCES", expect.stringContaining("Permission denied"), "root's"]);
  },
);

rootTest("at rest, the sample for SQLite writes to the user's database", async () => {
  const files = {
    "notes.ts": sampleUnder("From withFilesystemUser").replace("console.log(rows)", "export { rows }"),
  };
  const body = async ({ withFilesystemUser }, { fs }, cwd) => {
    const { rows } = await import(`${cwd}/notes.ts`);
    return [rows, withFilesystemUser("app", () => fs.statSync("/home/app/notes.db").uid)];
  };
  expect(await behind(REQUEST, body, files)).toEqual([[{ text: "hello" }], 2000]);
});

rootTest("the refusal and the changelog show that sample's way to serve a descriptor", async () => {
  const { message } = await run(starts.root, (library, witness) =>
    witness.attempt(() => library.withFilesystemUser("5:5", () => Bun.file("/"))),
  );
  const [form] = /Readable\.toWeb\(.*?\)\)/.exec(REQUEST);
  for (const text of [message, read("CHANGELOG.md")]) expect(text).toContain(`new Response(${form})`);
});

const PHOTOS = { "home/app/photos/a.jpg": "a", "home/app/photos/b.jpg": "b".repeat(3e6) };
const LARGE = "truncate -s 1G home/app/photos/large";

for (const [name, start, state] of [
  ["at rest", starts.extraGroups, AT_REST],
  ["on a laptop", [...starts.user(2000).slice(0, 3), "--init-groups"], { prm: "0" }],
]) {
  rootTest(`the sample for one child gives the whole folder, ${name}`, async () => {
    const body = async (_, { states }) => {
      const files = await new Bun.Archive(await (await fetch("http://127.0.0.1:3000/")).bytes()).files();
      return [[...files].map(([name, { size }]) => [name, size]).sort(), states()];
    };
    expect(await behind(CHILD, body, PHOTOS, { start })).toMatchObject([
      [
        ["./a.jpg", 1],
        ["./b.jpg", 3e6],
      ],
      [state],
    ]);
  });
}

const outcomesOfDownloads = async () => {
  const outcomes = new Set();
  for (let round = 0; round < 30; round++) {
    const download = fetch("http://127.0.0.1:3000/").then(
      async (answer) => (await answer.bytes()) && answer.status,
    );
    outcomes.add(await download.catch(() => "broken"));
  }
  return [...outcomes];
};

for (const [name, files, setUp] of [
  ["a missing folder", {}, ":"],
  ["a folder that can't be listed", PHOTOS, "chmod 100 home/app/photos"],
  ["an unreadable file in a small archive", PHOTOS, "chmod 0 home/app/photos/b.jpg"],
  ["an unreadable file in a large archive", PHOTOS, "chmod 0 home/app/photos/a.jpg"],
]) {
  rootTest(`a download never succeeds with ${name}`, async () => {
    const outcomes = await behind(CHILD, outcomesOfDownloads, files, { setUp });
    expect(outcomes.filter((outcome) => outcome !== 500 && outcome !== "broken")).toEqual([]);
  });
}

rootTest("a tar that is killed breaks the connection", async () => {
  const body = async (_, { childrenOf }) => {
    const response = await fetch("http://127.0.0.1:3000/");
    process.kill(childrenOf(process.pid)[0], "SIGKILL");
    return [
      response.status,
      await response.bytes().then(
        () => "whole",
        () => "broken",
      ),
    ];
  };
  expect(await behind(CHILD, body, PHOTOS, { setUp: LARGE })).toEqual([200, "broken"]);
});

rootTest("a HEAD, or a client that leaves, ends its tar", async () => {
  const body = async (_, { childrenOf }) => {
    await fetch("http://127.0.0.1:3000/", { method: "HEAD" });
    const controller = new AbortController();
    await fetch("http://127.0.0.1:3000/", { signal: controller.signal });
    controller.abort();
    const left = () => childrenOf(process.pid);
    for (let tries = 0; tries < 400 && left().length > 0; tries++) await Bun.sleep(25);
    return left();
  };
  expect(await behind(CHILD, body, PHOTOS, { setUp: LARGE })).toEqual([]);
});
