// --chown on volumes inside volumes, which may be missing or read-only.
import { expect } from "bun:test";
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { launch, line } from "../../support/command.ts";
import { rootTest } from "../../support/harness.ts";
import { ownerOf } from "../../support/project.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

/** Runs `script`, and then `command` behind a --chown for each of `paths`. In a path, @ is the case's folder. */
async function give(script, paths, command = "true") {
  const cwd = folder({ "data/file": "", "other/file": "" });
  const options = paths.flatMap((path) => ["--chown", path.replace("@", cwd)]);
  const start = starts.inside("-m", script);
  const result = await launch([...options, "app", "sh", "-ec", command], { cwd, start });
  return { ...result, cwd, owner: ownerOf(cwd, "data/file") };
}

const inBothOrders = (paths) => [paths, paths.toReversed()];

for (const paths of inBothOrders(["data", "data/uploads"])) {
  rootTest(`one command line, with ${paths}, serves a second volume and none`, async () => {
    const mounted = "mkdir data/uploads; mount -t tmpfs -o mode=755 none data/uploads";
    const quiet = { status: 0, output: "", owner: 2000 };
    expect(await give(mounted, paths, "touch data/uploads/new")).toMatchObject(quiet);
    const without = await give("", paths);
    expect(without).toMatchObject(quiet);
    expect(existsSync(join(without.cwd, "data/uploads"))).toBe(false);
  });
}

for (const [script, paths] of [
  ["", ["data/", "./data//a/b/"]],
  ["", ["@/data", "data/a"]],
  ["", ["data", "data/a", "data/a/b"]],
  ["", [".", "missing"]],
  ["ln -s data link", ["link", "link/a"]],
  ["ln -s data link", ["link", "data/a"]],
]) {
  rootTest(`after "${script}", the missing path among ${paths} is passed over`, async () => {
    for (const order of inBothOrders(paths))
      expect(await give(script, order)).toMatchObject({ status: 0, output: "", owner: 2000 });
  });
}

for (const [script, paths, said = "Create it first"] of [
  ["", ["data", "data-two"]],
  ["", ["data", "other/a"]],
  ["", ["data", "data/../missing"]],
  ["", ["data", "data/a/../../missing"]],
  ["", ["data", "missing", "missing/a"]],
  ["", ["data", "missing", "missing"]],
  ["", ["data", "data/file/a"], "ENOTDIR"],
  ["ln -s nowhere data/link", ["data", "data/link"]],
  ["ln -s nowhere data/link", ["data", "data/link/"]],
  ["ln -s nowhere data/link", ["data", "data/link/a"]],
  ["ln -s ../other data/link", ["data", "data/link/a"]],
  [
    "ln -s . data/link; chown -h 2000 data/link",
    ["data", "data/link/a"],
    "is a link that someone other than root",
  ],
]) {
  rootTest(`after "${script}", ${paths} stops the start before any change`, async () => {
    for (const order of inBothOrders(paths))
      expect(await give(script, order)).toMatchObject({ status: 125, stderr: line(said), owner: 0 });
  });
}

rootTest("in a folder that has been deleted, a missing path is passed over or named", async () => {
  const script = "mkdir gone; cd gone; rmdir ../gone";
  // The shell complains of such a folder too.
  const ours = async (paths) => {
    const { status, stderr } = await give(script, paths);
    return [status, ...(stderr.match(/^bun-privileges: .*\n/gm) ?? [])];
  };
  expect(await ours(["@/data", "@/data/a"])).toEqual([0]);
  expect(await ours(["@/data", "a"])).toEqual([125, line('"a".*Create it first')]);
});

const READ_ONLY = {
  "a file": "touch data/conf; mount --bind -o ro other/file data/conf",
  "a folder": "mkdir data/conf; mount --bind -o ro other data/conf",
  "a folder that covers a writable mount":
    "mkdir data/conf; mount -t tmpfs none data/conf; mount --bind -o ro other data/conf",
  "a filesystem that is itself read-only": `mkdir data/conf; mount -t tmpfs none other
    mount --bind other data/conf; mount -o remount,ro other`,
};
for (const [name, script] of Object.entries(READ_ONLY)) {
  rootTest(`nothing is said of a read-only mount below a path: ${name}`, async () => {
    for (const paths of [["data"], ...inBothOrders(["data", "data/conf"])])
      expect(await give(script, paths)).toMatchObject({ status: 0, output: "", owner: 2000 });
  });
}

for (const [name, make] of Object.entries({
  "a socket": `bun -e 'Bun.listen({ unix: "other/host", socket: { data() {} } }); process.kill(process.pid, 9)' & wait`,
  "a FIFO": "mkfifo other/host",
  "a device": "mknod other/host c 1 3",
})) {
  rootTest(`nothing is said of a mount that is ${name}, and it keeps its owner`, async () => {
    const direct = `${make}; touch data/host; mount --bind other/host data/host`;
    const belowReadOnly = `${make}; ${READ_ONLY["a folder"]}; mount --bind other/host data/conf/file`;
    for (const script of [direct, belowReadOnly]) {
      const result = await give(script, ["data"]);
      expect(result).toMatchObject({ status: 0, output: "", owner: 2000 });
      expect(ownerOf(result.cwd, "other/host")).toBe(0);
    }
  });
}

rootTest("a writable mount of a regular file is named", async () => {
  expect((await give("touch data/db; mount --bind other/file data/db", ["data"])).stderr).toEqual(
    line('"data/db" is another mount, and needs its own --chown'),
  );
});

rootTest("a read-only mount hides no other line, and isn't counted in it", async () => {
  const script = `${READ_ONLY["a folder"]}; mkdir data/db; mount --bind -o ro other data/db; mount -t tmpfs none data/db`;
  expect((await give(script, ["data", "data/conf"])).stderr).toEqual(
    line('1 skipped, 0 failed. First: "data/db" is another mount'),
  );
});

rootTest(
  "a writable volume below a read-only mount is named, unless it has a --chown, or is covered",
  async () => {
    const script =
      "mkdir data/conf other/up; mount --bind -o ro other data/conf; mount -t tmpfs none data/conf/up";
    for (const paths of [["data"], ...inBothOrders(["data", "data/conf"])])
      expect((await give(script, paths)).stderr).toEqual(
        line('1 skipped, 0 failed. First: "data/conf/up" is another mount'),
      );
    expect((await give(script, ["data", "data/conf", "data/conf/up"], "touch data/conf/up/new")).output).toBe(
      "",
    );
    expect((await give(`${script}; mount --bind -o ro other data/conf`, ["data"])).output).toBe("");
  },
);

rootTest("the mount on top counts, even if it is the older one", async () => {
  const moved = (older, newer) => `mkdir data/conf; mount -t tmpfs -o ${older} none other
    mount -t tmpfs -o ${newer} none data/conf; mount --move other data/conf`;
  expect((await give(moved("rw", "ro"), ["data"])).stderr).toEqual(line('"data/conf" is another mount'));
  expect((await give(moved("ro", "rw"), ["data"])).stderr).toBe("");
});

rootTest("the calls for missing inner paths grow no faster than their number", async () => {
  const callsFor = async (count) => {
    const cwd = folder({ "data/file": "" });
    const paths = [...Array.from({ length: count }, (_, at) => `data/${at}`), "data"];
    const start = ["strace", "-o", "log", "-e", "trace=%file"];
    const result = await launch([...paths.map((path) => `--chown=${path}`), "app", "true"], { cwd, start });
    expect(result).toMatchObject({ status: 0, output: "" });
    return readFileSync(join(cwd, "log"), "utf8").split("\n").length;
  };
  expect(await callsFor(200)).toBeLessThan(2 * (await callsFor(100)));
});

rootTest("a read-only path that lies in no other one is still reported", async () => {
  expect(await give("mount --bind -o ro other other", ["data", "other"])).toMatchObject({
    status: 0,
    stderr: line("It is read-only"),
  });
});

rootTest(
  "a volume that fsGroup shares is writable with --inherit-groups, and --chown takes its group away",
  async () => {
    const cwd = folder();
    const start = [...starts.inShell("chgrp 987 .; chmod 2770 ."), "setpriv", "--groups=0,987"];
    const outcome = async (...options) => {
      const { status } = await launch([...options, "app", "mktemp", "-p", "."], { cwd, start });
      return [status, statSync(cwd).gid];
    };
    expect([await outcome(), await outcome("--inherit-groups"), await outcome("--chown", ".")]).toEqual([
      [1, 987],
      [0, 987],
      [0, 2000],
    ]);
  },
);
