// chownTree, in folders that each test makes. `find` is the witness.
import { expect } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest, run, spawn } from "../support/harness.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

/** A folder with `tree` and `outside/secret` in it, and whatever `script` makes. */
async function scratch(script = "") {
  const cwd = folder({ "outside/secret": "", "tree/file": "" });
  expect(await exec(["sh", "-ec", script], { cwd })).toMatchObject({ status: 0 });
  return cwd;
}

const ownedBy = async (cwd, uid) =>
  (await exec(["find", ".", "-uid", `${uid}`, "-printf", "%P\\n"], { cwd })).stdout
    .split("\n")
    .filter(Boolean)
    .sort();

function call(p, w, [path, user = "5:6", options]) {
  const descriptors = w.descriptors();
  let result = null;
  const error = w.attempt(() => (result = p.chownTree(path, user, options)));
  return { ...error, ...result, leaked: w.descriptors() - descriptors };
}
const chown = (cwd, args, start = [], prepare = () => {}) =>
  run(start, `(p, w, args) => { (${prepare})(w); return (${call})(p, w, args); }`, args, { cwd });

for (const [kernel, prepare] of [
  ["with statx", undefined],
  ["without statx", (w) => w.sabotage("statx", 38)],
  [
    "without mount IDs for descriptors",
    (w) => {
      w.sabotage("statx", 38);
      const decode = Buffer.prototype.toString;
      Buffer.prototype.toString = function (...args) {
        return decode.apply(this, args).replace("mnt_id:", "");
      };
    },
  ],
]) {
  rootTest(`it gives every kind of file, follows no link, and lists what it skips, ${kernel}`, async () => {
    const cwd = await scratch(`
      cd tree; mkdir -p a/b mount; touch a/b/deep bound "$(printf 'caf\\351')" ..dots; mkfifo fifo; mknod device c 1 3
      ln -s ../outside to-folder; ln -s ../outside/secret to-file; ln ../outside/secret hard
      touch mine; chown 5:0 mine; ln mine mine-too
      bun -e 'Bun.listen({ unix: "socket", socket: { data() {} } }); process.kill(process.pid, 9)' || true`);
    const start = starts.inside(
      "-m",
      "mount --bind outside tree/mount; mount --bind outside/secret tree/bound",
    );
    const result = await chown(cwd, ["tree/"], start, prepare);
    const skipped = ["tree/bound", "tree/device", "tree/hard", "tree/mount"];
    expect({ ...result, skipped: result.skipped?.sort() }).toEqual({
      code: "ok",
      changed: 12,
      skipped,
      leaked: 0,
    });
    const given = "..dots a a/b a/b/deep caf\ufffd fifo file mine mine-too socket to-file to-folder".split(
      " ",
    );
    expect(await ownedBy(cwd, 5)).toEqual(["tree", ...given.map((name) => `tree/${name}`)]);
    expect(statSync(join(cwd, "tree/mine")).gid).toBe(6);

    const ctime = () => statSync(join(cwd, "tree/file"), { bigint: true }).ctimeNs;
    const before = ctime();
    expect(await chown(cwd, ["tree"], start, prepare)).toMatchObject({ changed: 0, skipped: { length: 4 } });
    expect(ctime()).toBe(before);
  });
}

rootTest("one file that was just made, for an account and a group", async () => {
  const cwd = await scratch();
  const body = (p, w) => [
    w.fs.writeFileSync("new", "") ?? p.chownTree("new", "app", { group: "logs" }),
    p.chownTree("tree/file", "app"),
  ];
  expect(await run(starts.accounts(), body, null, { cwd })).toEqual(
    Array(2).fill({ changed: 1, skipped: [] }),
  );
  expect(["new", "tree/file", "tree"].map((name) => statSync(join(cwd, name)).gid)).toEqual([2002, 2000, 0]);
});

for (const [name, script, path, isFollowed] of [
  ["root's link in root's folder", "ln -s tree link", "link", true],
  ["an absolute one, on the way", 'ln -s "$PWD" link', "link/tree", true],
  ["a user's link", "ln -s tree link; chown -h 5 link", "link", false],
  ["the same with a trailing slash", "ln -s tree link; chown -h 5 link", "link/", false],
  ["root's link in a user's folder", "mkdir u; ln -s .. u/link; chown 7 u", "u/link/tree", false],
  ["root's link in a folder that all can write to", "mkdir -m 1777 u; ln -s ../tree u/link", "u/link", false],
  [
    "root's link in a folder that a group can write to",
    "mkdir -m 775 u; ln -s ../tree u/link",
    "u/link",
    false,
  ],
  [
    "root's link in root's folder below a user's",
    "mkdir -p u/r; ln -s ../../tree u/r/link; chown 7 u",
    "u/r/link",
    false,
  ],
  ["root's link to a user's link", "ln -s tree second; chown -h 7 second; ln -s second link", "link", false],
  ["a loop", "ln -s link link", "link", false],
]) {
  rootTest(`in the path, ${name} is ${isFollowed ? "followed" : "refused"}`, async () => {
    const cwd = await scratch(script);
    expect(await chown(cwd, [path])).toMatchObject({ code: isFollowed ? "ok" : "ELOOP", leaked: 0 });
    expect(statSync(join(cwd, "tree/file")).uid).toBe(isFollowed ? 5 : 0);
  });
}

rootTest("the root directory is refused by any name, as is a missing path", async () => {
  const cwd = await scratch("ln -s / link");
  // The scratch folder is the root here.
  const body = (p, w) => {
    w.attempt(() => p.chownTree("missing", "5:6"));
    if (w.syscall("chroot", new TextEncoder().encode(".\0")) !== 0) throw new Error("no chroot");
    return ["/", "//", ".", "/tree/..", "link", "missing", "tree/file/"].map(
      (path) => w.attempt(() => p.chownTree(path, "5:6")).code,
    );
  };
  expect(await run(starts.inside("-m", ""), body, null, { cwd })).toEqual([
    ...Array(5).fill("ERR_INVALID_ARGUMENT"),
    "ENOENT",
    "ENOTDIR",
  ]);
  expect(await ownedBy(cwd, 5)).toEqual([]);
});

for (const [name, script, start, code, message, prepare] of [
  [
    "a read-only mount",
    "",
    () => starts.inside("-m", "mount --bind -o ro tree tree"),
    "EROFS",
    /"tree\/file" to uid 5.*writable/,
  ],
  ["no CAP_CHOWN", "", () => starts.without("chown"), "EPERM", /"tree\/file".*--cap-add CHOWN/],
  [
    "no CAP_DAC_OVERRIDE",
    "mkdir -m 700 tree/u; chown 7 tree/u",
    () => starts.only("chown"),
    "EACCES",
    /"tree\/u".*DAC_OVERRIDE/,
  ],
  ["a user who isn't mapped", "", () => starts.rootless, "EINVAL", /doesn't map uid 5/],
  ["too many levels", `mkdir -p tree${"/d".repeat(256)}`, () => [], "ELOOP", /"tree\/d\/d.*256 folders deep/],
  [
    "a filesystem that ignores the call",
    "",
    () => [],
    "ERR_VERIFICATION_FAILED",
    /"tree\/file".*owner 0:0/,
    (w) => w.sabotage("fchownat", 0),
  ],
]) {
  rootTest(`${name} is named, with the path`, async () => {
    expect(await chown(await scratch(script), ["tree"], start(), prepare)).toMatchObject({
      code,
      message: expect.stringMatching(message),
      leaked: 0,
    });
  });
}

rootTest("an owner who isn't mapped doesn't pass for nobody", async () => {
  const cwd = await scratch("chown -R 165534:165534 tree");
  expect(await chown(cwd, ["tree", "nobody"], starts.podman())).toMatchObject({ code: "ok", changed: 0 });
  expect(await chown(cwd, ["outside", "nobody"], starts.podman())).toMatchObject({ code: "EPERM" });
});

// Each swaps a name in the tree as fast as it can, with the powers of root.
for (const [name, swap] of Object.entries({
  "a folder for a link": (fs) => [
    fs.renameSync("tree/d", "tree/e"),
    fs.symlinkSync("../outside", "tree/d"),
    fs.unlinkSync("tree/d"),
    fs.renameSync("tree/e", "tree/d"),
  ],
  "a file for a link": (fs) => [
    fs.symlinkSync("../outside/secret", "tree/t"),
    fs.renameSync("tree/t", "tree/file"),
    fs.writeFileSync("tree/t", ""),
    fs.renameSync("tree/t", "tree/file"),
  ],
  "a hard link for nothing": (fs) => [fs.linkSync("outside/secret", "tree/t"), fs.unlinkSync("tree/t")],
})) {
  rootTest(`a process that swaps ${name} can't lead it outside`, async () => {
    const cwd = await scratch("mkdir tree/d; touch tree/d/secret");
    const racer = spawn(
      ["bun", "-e", `const fs = require("node:fs"); fs.writeSync(1, "go"); for (;;) (${swap})(fs);`],
      { cwd },
    );
    try {
      await racer.stdout.getReader().read();
      const body = (p) =>
        Array.from({ length: 6000 }, (_, at) => p.chownTree("tree", `${5 + (at % 2)}:6`).changed).filter(
          Boolean,
        ).length;
      expect(await run([], body, null, { cwd })).toBe(6000);
      expect(racer.exitCode).toBe(null);
    } finally {
      racer.kill("SIGKILL");
      await racer.exited;
    }
    expect(["outside", "outside/secret"].map((path) => statSync(join(cwd, path)).uid)).toEqual([0, 0]);
  });
}
