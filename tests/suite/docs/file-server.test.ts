// docs/examples/file-server.ts, run as it stands.
import { expect } from "bun:test";
import {
  chmodSync,
  chownSync,
  readdirSync,
  readFileSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { runExample, SMALL, sendMixed, usageOf, withFileServer } from "../../support/file-server.ts";
import { resting, rootTest } from "../../support/harness.ts";
import { states } from "../../support/proc.ts";
import { eventually } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const AT_REST = resting(65534);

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
    if (name === "stuck") withFilesystemUser("5:5", () => require("../support/kernel.ts").sabotage("setresuid", 1));`;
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

rootTest("the file server takes the scheme in any case, and no other scheme", () =>
  runExample(folder({ file: "" }), ["5:5"], {}, async (_, url, [token]) => {
    const statusFor = async (scheme) =>
      (await fetch(`${url}file`, { headers: { authorization: scheme + token } })).status;
    const schemes = ["bearer ", "BEARER  ", "Basic ", "Bearer", ""];
    expect(await Promise.all(schemes.map(statusFor))).toEqual([200, 200, 401, 401, 401]);
  }),
);

rootTest("the file server follows a change of accounts, with no lookup for each request", async () => {
  const cwd = folder({
    file: "",
    passwd: "app:x:2000:2000::/:\ngone:x:2003:2001::/:\n",
    group: "web:x:2001:app\n",
    "nsswitch.conf": "passwd: files\ngroup: files\n",
  });
  chownSync(join(cwd, "file"), 0, 2001);
  chmodSync(join(cwd, "file"), 0o640);
  const mounts = `for name in passwd group nsswitch.conf; do mount --bind ${cwd}/$name /etc/$name; done`;
  // The example's clock is this file, so that the test neither waits nor depends on the machine's speed.
  const setClock = (milliseconds) => writeFileSync(join(cwd, "clock"), `${milliseconds}`);
  const change = (source) =>
    `performance.now = () => Number(require("node:fs").readFileSync("${cwd}/clock", "utf8"));\n${source}`;
  setClock(0);
  await runExample(
    cwd,
    ["app", "gone"],
    { start: starts.inside("-m", mounts), change },
    async (_, url, tokens) => {
      const statusFor = async (token) =>
        (await fetch(`${url}file`, { headers: { authorization: `Bearer ${token}` } })).status;
      const statusesAt = (milliseconds) => setClock(milliseconds) ?? Promise.all(tokens.map(statusFor));
      const passwd = readFileSync(join(cwd, "passwd"), "utf8");
      writeFileSync(join(cwd, "group"), "web:x:2001:\n");
      writeFileSync(join(cwd, "passwd"), passwd.replace(/gone.*\n/, ""));
      expect([await statusesAt(1), await statusesAt(5000)]).toEqual([
        [200, 200],
        [403, 401],
      ]);
      writeFileSync(join(cwd, "passwd"), passwd);
      expect([await statusesAt(5001), await statusesAt(10_000)]).toEqual([
        [403, 401],
        [403, 200],
      ]);
    },
  );
});
