// docs/examples/file-server.ts, run as it stands.
import { expect } from "bun:test";
import { chmodSync, readdirSync, statSync, truncateSync } from "node:fs";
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
