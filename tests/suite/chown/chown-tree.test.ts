// chownTree, in folders that each test makes. `find` is the witness.
import { expect } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest, run, spawn } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";
import { OVERLAY, onVolume } from "../../support/volume.ts";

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

function call(library, witness, [path, user = "5:6", options]) {
  const descriptors = witness.descriptors();
  let result = null;
  const error = witness.attempt(() => (result = library.chownTree(path, user, options)));
  return { ...error, ...result, leaked: witness.descriptors() - descriptors };
}
const chown = (cwd, args, start = [], prepare = () => {}) =>
  run(
    start,
    `(library, witness, args) => { (${prepare})(witness); return (${call})(library, witness, args); }`,
    args,
    { cwd },
  );

for (const [kernel, prepare] of [
  ["with statx", undefined],
  ["without statx", (witness) => witness.sabotage("statx", 38)],
  [
    "without mount IDs for descriptors",
    (witness) => {
      witness.sabotage("statx", 38);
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
      failed: [],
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
  const body = (library, witness) => [
    witness.fs.writeFileSync("new", "") ?? library.chownTree("new", "app", { group: "logs" }),
    library.chownTree("tree/file", "app"),
  ];
  expect(await run(starts.accounts(), body, null, { cwd })).toEqual(
    Array(2).fill({ changed: 1, skipped: [], failed: [] }),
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
  const body = (library, witness) => {
    witness.attempt(() => library.chownTree("missing", "5:6"));
    if (witness.syscall("chroot", witness.cString(".")) !== 0) throw new Error("no chroot");
    return ["/", "//", ".", "/tree/..", "link", "missing", "tree/file/"].map(
      (path) => witness.attempt(() => library.chownTree(path, "5:6")).code,
    );
  };
  expect(await run(starts.inside("-m", ""), body, null, { cwd })).toEqual([
    ...Array(5).fill("ERR_INVALID_ARGUMENT"),
    "ENOENT",
    "ENOTDIR",
  ]);
  expect(await ownedBy(cwd, 5)).toEqual([]);
});

rootTest("a path may have 4,096 steps, those of its links included", async () => {
  const cwd = await scratch(
    `ln -s tree${"/.".repeat(2000)} link; ln -s ..${"/.".repeat(2000)}/link tree/back`,
  );
  const body = (library, witness) => {
    const { from } = Buffer;
    let steps = 0;
    Buffer.from = (...args) => {
      if (args[0] === ".\0") steps++;
      return from(...args);
    };
    const give = (path, user) => witness.attempt(() => library.chownTree(path, user, { bestEffort: true }));
    const refused = [give(`tree${"/.".repeat(100_000)}`, "5:6"), give(`tree${"/.".repeat(4096)}`, "5:6")];
    return [refused, steps, give("link/back", "5:6").code, give(`outside${"/.".repeat(4095)}`, "7:6").code];
  };
  const refusal = { code: "ENAMETOOLONG", message: expect.stringContaining("4096 steps") };
  // Each refusal has opened only the working directory.
  expect(await run(["prlimit", "--nofile=8192"], body, null, { cwd })).toMatchObject([
    [refusal, refusal],
    2,
    "ENAMETOOLONG",
    "ok",
  ]);
  expect([await ownedBy(cwd, 5), await ownedBy(cwd, 7)]).toEqual([[], ["outside", "outside/secret"]]);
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
    (witness) => witness.sabotage("fchownat", 0),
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

rootTest("for nobody, a file that is right already isn't touched", async () => {
  const cwd = await scratch("chown -R 65534:65534 tree; chmod 4755 tree/file");
  expect(await chown(cwd, ["tree", "65534:65534"])).toMatchObject({ code: "ok", changed: 0 });
  expect(statSync(join(cwd, "tree/file")).mode & 0o7777).toBe(0o4755);
});

rootTest("a stale entry is passed over, but not a stale top", async () => {
  const stale = (witness) => witness.sabotage("fchownat", 116);
  const { failed } = await chown(await scratch(), ["tree", "5:6", { bestEffort: true }], [], stale);
  expect(failed).toMatchObject([{ path: "tree", code: "ESTALE" }]);
});

rootTest("without /proc, files that were just made or linked are changed", async () => {
  const body = (library, witness) => {
    witness.fs.writeFileSync("tree/new", "");
    witness.fs.linkSync("tree/file", "tree/twin");
    Bun.spawnSync(["mount", "-t", "tmpfs", "none", "/proc"]);
    return library.chownTree("tree", "5:6");
  };
  const cwd = await scratch();
  expect(await run(starts.inside("-m", ""), body, null, { cwd })).toEqual({
    changed: 3,
    skipped: [],
    failed: [],
  });
  expect(await ownedBy(cwd, 5)).toEqual(["tree", "tree/file", "tree/new", "tree/twin"]);
});

rootTest("what is excluded is left alone and unread, and a link there counts as outside", async () => {
  const cwd = await scratch(
    "cd tree; mkdir -p a/é/deep a/b closed; ln file a/é/twin; touch a/éé '*'; chown 7 closed; chmod 0 closed",
  );
  const exclude = ["./a//é/", "a/../closed", "missing/too", "file/below", "*"];
  expect(await chown(cwd, ["tree", "5:6", { exclude }], starts.only("chown"))).toMatchObject({
    code: "ok",
    skipped: ["tree/file"],
    failed: [],
  });
  expect(await ownedBy(cwd, 5)).toEqual(["tree", "tree/a", "tree/a/b", "tree/a/éé"]);
  expect(await chown(cwd, ["tree", "8:8", { exclude: ["."] }])).toMatchObject({ code: "ok", changed: 0 });
});

rootTest("bad options and a missing path throw before any change, even with bestEffort", async () => {
  const cwd = await scratch("ln -s ../outside tree/link");
  const excluding = ["..", "../outside", "a/../../tree", join(cwd, "tree/file"), "link/secret", "", 7];
  for (const options of [
    ...excluding.map((path) => ({ exclude: [path] })),
    { exclude: "a" },
    { bestEffort: 1 },
  ]) {
    const { code } = await chown(cwd, ["tree", "5:6", { bestEffort: true, ...options }]);
    expect([options, code]).toEqual([options, "ERR_INVALID_ARGUMENT"]);
  }
  expect((await chown(cwd, ["missing", "5:6", { bestEffort: true }])).code).toBe("ENOENT");
  expect(await ownedBy(cwd, 5)).toEqual([]);
});

// A move at each step of the walk in turn, so that no run depends on luck. The walk decodes each name that it opens.
for (const [name, from] of [
  ["a file", "link"],
  ["a folder", "folder"],
]) {
  rootTest(`${name} that is moved ahead of the walk doesn't count twice`, async () => {
    const body = (library, witness, from) => {
      const [decode, { fs }] = [Buffer.prototype.toString, witness];
      const [first, second] = fs.readdirSync("tree").filter((name) => name !== "file");
      return [`${first} ${second}`, `${second} ${first}`].flatMap((order) =>
        Array.from({ length: 8 }, (_, step) => {
          const [here, there] = order.split(" ").map((name) => `tree/${name}`);
          fs.mkdirSync(`${here}/folder`);
          fs.linkSync("outside/secret", from === "link" ? `${here}/link` : `${here}/folder/link`);
          Bun.sleepSync(70);
          Buffer.prototype.toString = function (...args) {
            if (step-- === 0) fs.renameSync(`${here}/${from}`, `${there}/${from}`);
            return decode.apply(this, args);
          };
          const { skipped } = library.chownTree("tree", `${10 + step}:6`);
          Buffer.prototype.toString = decode;
          for (const place of [here, there])
            for (const name of fs.readdirSync(place)) fs.rmSync(`${place}/${name}`, { recursive: true });
          return skipped.length;
        }),
      );
    };
    const cwd = await scratch("mkdir tree/a tree/b");
    expect(await run([], body, from, { cwd })).toContain(from === "link" ? 2 : 1);
    expect(statSync(join(cwd, "outside/secret")).uid).toBe(0);
  });
}

rootTest(
  "at the second look, a link's old name doesn't count, even if another file's path leads to it",
  async () => {
    const body = (library, { fs }) => {
      const [first, second] = fs.readdirSync("tree").filter((name) => name !== "file");
      const [decode, { from }, there] = [Buffer.prototype.toString, Buffer, `tree/${second}`];
      fs.linkSync("outside/secret", `tree/${first}/link`);
      for (const name of ["moved", "decoy"]) fs.mkdirSync(`${there}/${name}`);
      const moves = [];
      // Between the two folders, the link moves ahead, and a fresh pair of links is made.
      Buffer.prototype.toString = function (...args) {
        const name = decode.apply(this, args);
        if (name === second && moves.length === 0 && moves.push("link")) {
          fs.renameSync(`tree/${first}/link`, `${there}/moved/link`);
          fs.writeFileSync(`${there}/decoy/link`, "");
          fs.linkSync(`${there}/decoy/link`, `${there}/decoy/twin`);
        }
        return name;
      };
      // As the pair is looked at again, the link's folder takes the place of theirs.
      Buffer.from = (...args) => {
        if (args[0] === "decoy\0" && moves.length === 1 && moves.push("folder")) {
          fs.renameSync(`${there}/decoy`, `${there}/away`);
          fs.renameSync(`${there}/moved`, `${there}/decoy`);
        }
        return from(...args);
      };
      return library.chownTree("tree", "5:6") && moves;
    };
    const cwd = await scratch("mkdir tree/one tree/two");
    expect(await run([], body, null, { cwd })).toEqual(["link", "folder"]);
    expect(statSync(join(cwd, "outside/secret")).uid).toBe(0);
  },
);

rootTest("a file that is moved out of the tree once it is open keeps its owner", async () => {
  const body = (library, { fs }) => {
    const [decode, [first, second]] = [Buffer.prototype.toString, fs.readdirSync("tree")];
    Buffer.prototype.toString = function (...args) {
      const name = decode.apply(this, args);
      if (name === second && fs.existsSync(`tree/${first}`)) fs.renameSync(`tree/${first}`, "outside/moved");
      return name;
    };
    return library.chownTree("tree", "5:6").changed;
  };
  const cwd = await scratch("touch tree/other");
  expect(await run([], body, null, { cwd })).toBe(2);
  expect(statSync(join(cwd, "outside/moved")).uid).toBe(0);
});

rootTest(
  "a link that is made anew once the file is open doesn't pass for the one that was opened",
  async () => {
    const body = (library, { fs }, hasProc) => {
      const { from } = Buffer;
      let isDone = false;
      fs.writeFileSync("tree/new", "");
      if (!hasProc) Bun.spawnSync(["mount", "-t", "tmpfs", "none", "/proc"]);
      // This runs as the name is looked up again.
      Buffer.from = (...args) => {
        if (args[0] === "new\0" && !isDone) {
          isDone = true;
          fs.linkSync("tree/new", "outside/new");
          fs.unlinkSync("tree/new");
          fs.linkSync("outside/new", "tree/new");
        }
        return from(...args);
      };
      return [library.chownTree("tree", "5:6").skipped, isDone];
    };
    for (const hasProc of [true, false]) {
      const cwd = await scratch();
      expect(await run(starts.inside("-m", ""), body, hasProc, { cwd })).toEqual([
        hasProc ? [] : ["tree/new"],
        true,
      ]);
      expect(statSync(join(cwd, "outside/new")).uid).toBe(0);
    }
  },
);

rootTest("where /proc can't show a link, the folder's lock is taken again after the wait", async () => {
  const [cwd, log] = [await scratch("rm tree/file"), join(folder(), "log")];
  // The wait needs a new file, and this name makes /proc's answer useless.
  const body = (library, { fs }) => {
    for (let turn = 0; turn < 3; turn++) {
      fs.writeFileSync("tree/a (deleted)", `${turn}`);
      library.chownTree("tree", `${5 + turn}:6`);
    }
    return fs.statSync("tree/a (deleted)").uid;
  };
  expect(
    await run(["strace", "-o", log, "-e", "trace=nanosleep,newfstatat,fchownat"], body, null, { cwd }),
  ).toBe(7);
  expect(await Bun.file(log).text()).toMatch(
    /^nanosleep.*\n.*ENAMETOOLONG.*\n.*"a \(deleted\)".*\nfchownat/m,
  );
});

// A file that is named by its path always takes the lock.
const giveOneFile = (library, witness, faults) => {
  for (const [name, errno, args] of faults) witness.sabotage(name, errno, { args, everyThread: false });
  const { changed, failed } = library.chownTree("tree/file", "5:6", { bestEffort: true });
  return [changed, ...failed.map(({ code }) => code)];
};
const [EACCES, ENOMEM, ENOSYS] = [13, 12, 38];
// Only the lock's lookup has no flags.
const LOCK = [null, null, null, 0];

for (const [name, faults, expected, script = ""] of [
  ["the lock's lookup fails with EACCES", [["newfstatat", EACCES, LOCK]], [0, "EACCES"]],
  ["the lock's lookup fails with ENOMEM", [["newfstatat", ENOMEM, LOCK]], [0, "ENOMEM"]],
  ["there is no getrandom", [["getrandom", ENOSYS, [null, 16]]], [1]],
  [
    "getrandom only claims success, and /proc has no random names either",
    [["getrandom", 0, [null, 16]]],
    [0, "ERR_UNSUPPORTED"],
    "mount -t tmpfs none /proc/sys/kernel/random",
  ],
]) {
  rootTest(`where ${name}, the file ${expected[0] ? "is given" : "fails"}`, async () => {
    const cwd = await scratch();
    expect(await run(starts.inside("-m", script), giveOneFile, faults, { cwd })).toEqual(expected);
    expect(statSync(join(cwd, "tree/file")).uid).toBe(expected[0] ? 5 : 0);
  });
}

rootTest("the walk and a scope use none of the globals that suites stub", async () => {
  const body = (library) => {
    const names =
      "crypto performance Date setTimeout setImmediate queueMicrotask TextEncoder TextDecoder URL structuredClone";
    const [used, kept] = [[], Object.getOwnPropertyDescriptors(globalThis)];
    for (const name of names.split(" "))
      Object.defineProperty(globalThis, name, { get: () => void used.push(name), configurable: true });
    Math.random = () => used.push("random");
    const changed = library.chownTree("tree/file", "5:6").changed;
    library.withUser("5:6", () => {});
    for (const name of names.split(" ")) Object.defineProperty(globalThis, name, kept[name]);
    return [changed, used];
  };
  expect(await run(starts.root, body, null, { cwd: await scratch() })).toEqual([1, []]);
});

const PAIR = "mkdir tree/d; touch tree/d/one; ln tree/d/one tree/d/two";

// After the walk a folder is opened twice more: to prove its files, and then to change them.
function moveAfterWalk(library, _, [opening, move]) {
  const { from } = Buffer;
  Buffer.from = (...args) => {
    if (args[0] === "d\0" && --opening === 0) Bun.spawnSync(["sh", "-ec", move]);
    return from(...args);
  };
  return { ...library.chownTree("tree", "5:6"), hasMoved: opening <= 0 };
}

for (const [name, opening, move] of [
  ["its folder is swapped for a link", 2, "mv tree/d tree/e; ln outside/secret tree/d"],
  ["a name is swapped for a link", 2, "ln -f outside/secret tree/d/one; ln -f outside/secret tree/d/two"],
  ["a name is moved outside", 1, "mv tree/d/two outside/secret; touch tree/d/two"],
  ["a third name is made outside", 1, "ln -f tree/d/one outside/secret"],
]) {
  rootTest(`nothing outside is given if, after the walk has seen a pair of links, ${name}`, async () => {
    const cwd = await scratch(PAIR);
    expect(await run([], moveAfterWalk, [opening, move], { cwd })).toMatchObject({ hasMoved: true });
    expect(statSync(join(cwd, "outside/secret")).uid).toBe(0);
  });
}

for (const [name, opening, move, expected] of [
  ["its folder is renamed before the proof", 1, "mv d e", ["d", "d/one", "d/two"]],
  ["its folder is renamed after the proof", 2, "mv d e", ["d"]],
  ["another folder takes its folder's place", 2, "mv d e; mkdir d", ["d", "d/one", "d/two"]],
  ["a file takes its folder's place", 2, "mv d e; touch d", ["d"]],
  ["both are renamed", 2, "mv d/one d/1; mv d/two d/2", ["d/one", "d/two"]],
]) {
  rootTest(`what is left is listed if, after the walk has seen a pair of links, ${name}`, async () => {
    const cwd = await scratch(PAIR);
    const { skipped, failed } = await run([], moveAfterWalk, [opening, `cd tree; ${move}`], { cwd });
    expect([skipped.sort(), failed]).toEqual([expected.map((path) => `tree/${path}`), []]);
    expect((await ownedBy(cwd, 0)).filter((path) => path.startsWith("tree/")).length).toBeGreaterThan(1);
  });
}

for (const [filesystem, mount, skipped] of [
  ["tmpfs", "", []],
  ["an overlay, which may lie on XFS", OVERLAY, ["one", "two"]],
]) {
  rootTest(
    `a pair of links in a busy folder is ${skipped.length ? "skipped" : "changed"} on ${filesystem}`,
    async () => {
      const body = (library, { fs }) => {
        const { from } = Buffer;
        let count = 0;
        Buffer.from = (...args) => {
          if (args[0] === "one\0") fs.writeFileSync(`/srv/data/new-${count++}`, "");
          return from(...args);
        };
        const { skipped } = library.chownTree("/srv/data", "5:6");
        return [skipped.map((path) => path.slice(-3)).sort(), fs.statSync("/srv/data/two").uid];
      };
      const start = onVolume(`touch data/one; ln data/one data/two; ${mount}`);
      expect(await run(start, body)).toEqual([skipped, skipped.length ? 0 : 5]);
    },
  );
}

rootTest(
  "links inside closed folders are changed with CAP_CHOWN alone, and for nobody in a namespace",
  async () => {
    const script = "mkdir -m 700 tree/a tree/a/b; ln tree/file tree/a/b/twin";
    for (const [start, user, more, uid] of [
      [starts.only("chown"), "5:6", "", 5],
      [starts.podman(), "nobody", "chown -R 100000:100000 tree", 165534],
    ]) {
      const cwd = await scratch(`${script}; ${more}`);
      expect(await chown(cwd, ["tree", user], start)).toMatchObject({ code: "ok", changed: 4, skipped: [] });
      expect(await ownedBy(cwd, uid)).toHaveLength(5);
    }
  },
);

rootTest("a folder that can be neither read nor changed is told once, with the first error", async () => {
  const cwd = await scratch("mkdir -m 700 tree/u; chown 7 tree/u");
  const { failed } = await chown(cwd, ["tree/u", "5:6", { bestEffort: true }], starts.only());
  expect(failed).toMatchObject([{ path: "tree/u", code: "EACCES" }]);
});

// Each copy-up changes the folder, and each listing of a changed folder makes an overlay read all of it.
rootTest("on an image's layer, a folder is listed once, and each file takes a few system calls", async () => {
  const [files, log] = [2000, join(folder(), "log")];
  const start = onVolume(`(cd data; seq ${files} | xargs touch); sleep 0.1; ${OVERLAY}`);
  const body = (library) => library.chownTree("/srv/data", "5:6").changed;
  expect(await run([...start, "strace", "-o", log], body)).toBe(files + 2);
  const calls = (await Bun.file(log).text()).split(/^openat.*"data".*/m)[1].match(/^\w+/gm);
  expect(calls.filter((name) => name === "getdents64").length).toBeLessThan(files / 100);
  expect(calls.length).toBeLessThan(files * 8);
});

rootTest(
  "Bun's cache keeps hard links to node_modules, unless it installs with --backend=copyfile",
  async () => {
    for (const [flag, isSkipped] of [
      ["", true],
      ["--backend=copyfile", false],
    ]) {
      const cwd =
        await scratch(`mkdir package; echo '{ "name": "a", "version": "1.0.0" }' > package/package.json
      tar -czf a.tgz package; cd tree; echo '{ "dependencies": { "a": "file:../a.tgz" } }' > package.json
      BUN_INSTALL_CACHE_DIR=../cache bun install ${flag}`);
      const { skipped } = await chown(cwd, ["tree"]);
      expect(skipped).toEqual(isSkipped ? expect.arrayContaining(["tree/node_modules/a/package.json"]) : []);
    }
  },
);

const swapping = (move) => ({ script: "mkdir tree/d; touch tree/d/secret", walks: 6000, move });

// Each runs as fast as it can, with the powers of root.
for (const [name, { script, walks, move }] of Object.entries({
  "swaps a folder for a link": swapping((fs) => [
    fs.renameSync("tree/d", "tree/e"),
    fs.symlinkSync("../outside", "tree/d"),
    fs.unlinkSync("tree/d"),
    fs.renameSync("tree/e", "tree/d"),
  ]),
  "swaps a file for a link": swapping((fs) => [
    fs.symlinkSync("../outside/secret", "tree/t"),
    fs.renameSync("tree/t", "tree/file"),
    fs.writeFileSync("tree/t", ""),
    fs.renameSync("tree/t", "tree/file"),
  ]),
  "swaps a hard link for nothing": swapping((fs) => [
    fs.linkSync("outside/secret", "tree/t"),
    fs.unlinkSync("tree/t"),
  ]),
  // A walk that meets the link twice waits for a tick, so there are fewer.
  "moves a hard link about": {
    script: "mkdir tree/a tree/b; ln outside/secret tree/a/t",
    walks: 300,
    move: (fs) => [fs.renameSync("tree/a/t", "tree/b/t"), fs.renameSync("tree/b/t", "tree/a/t")],
  },
  "moves a hard link's folder about": {
    script: "mkdir -p tree/a/d tree/b; ln outside/secret tree/a/d/t",
    walks: 6000,
    move: (fs) => [fs.renameSync("tree/a/d", "tree/b/d"), fs.renameSync("tree/b/d", "tree/a/d")],
  },
})) {
  rootTest(`a process that ${name} can't lead it outside`, async () => {
    const cwd = await scratch(script);
    const racer = spawn(
      ["bun", "-e", `const fs = require("node:fs"); fs.writeSync(1, "go"); for (;;) (${move})(fs);`],
      {
        cwd,
      },
    );
    try {
      await racer.stdout.getReader().read();
      const body = (library, _, length) =>
        Array.from({ length }, (_, at) => library.chownTree("tree", `${5 + (at % 2)}:6`).changed).filter(
          Boolean,
        ).length;
      expect(await run([], body, walks, { cwd })).toBe(walks);
      expect(racer.exitCode).toBe(null);
    } finally {
      racer.kill("SIGKILL");
      await racer.exited;
    }
    expect(["outside", "outside/secret"].map((path) => statSync(join(cwd, path)).uid)).toEqual([0, 0]);
  });
}
