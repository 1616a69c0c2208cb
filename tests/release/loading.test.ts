// A drop loads all that it needs before its first change. Needs strace.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { rootTest, run } from "../support/harness.ts";
import { folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

rootTest("a Bun that doesn't link libdl drops into a jail, and sets HOME", async () => {
  const [bun, binary] = [join(folder(), "bun"), readFileSync(stage("bun"))];
  binary.write("libm.so.6\0", binary.indexOf("libdl.so.2\0"));
  writeFileSync(bun, binary, { mode: 0o755 });
  const body = (library, witness, chroot) => [
    witness.fs.readFileSync("/proc/self/maps", "utf8").includes("libdl"),
    library.dropPrivileges("app", { chroot }).uid.real,
    process.env.HOME,
  ];
  expect(await run(starts.accounts(), body, folder(), { bun: [bun] })).toEqual([false, 2000, "/home/app"]);
});

for (const [name, start, fault, code] of [
  ["a drop", () => starts.root, null, "ok"],
  ["a drop in a user namespace", starts.podman, null, "ok"],
  ["a refusal and its advice", () => starts.root, "setgroups", "EACCES"],
  ["a rollback", () => starts.root, "setresuid", "EACCES"],
]) {
  rootTest(`after the chroot, ${name} opens only its threads' files`, async () => {
    const body = (library, witness, [chroot, fault]) => {
      if (fault) witness.sabotage(fault, 13);
      const { code } = witness.attempt(() => library.dropPrivileges("5:5", { chroot, exitOnFailure: false }));
      witness.syscall("unshare", 0);
      return code;
    };
    const logs = folder();
    Bun.spawnSync(["chmod", "777", logs]);
    const strace = ["strace", "-y", "-o", join(logs, "trace"), "-e", "trace=open,openat,chroot,unshare"];
    expect(await run([...start(), ...strace], body, [folder(), fault])).toBe(code);
    const [, after] = readFileSync(join(logs, "trace"), "utf8").split(/^(?:chroot|unshare)\(.*\n/m);
    // -y shows the folder that each is opened in. "." is how a young thread's pin checks for spare descriptors.
    const isThreads = (call) =>
      /^openat\(\d+<\/proc\/\d+\/task(\/\d+)?>(\(deleted\))?, "(\.|\d+|\d+\/status|(\d+\/)?stat)"/.test(call);
    // Bun's garbage collector tries this one whenever it runs.
    const isCollector = (call) => /^openat\(AT_FDCWD<.*?>, "\/proc\/self\/statm"/.test(call);
    const calls = after.match(/^open.*/gm);
    expect(calls.filter((call) => !isThreads(call) && !isCollector(call))).toEqual([]);
  });
}
