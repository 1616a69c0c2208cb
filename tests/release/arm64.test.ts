// The core paths on arm64, under qemu-user. One thread there is the emulator's own.
import { expect } from "bun:test";
import { programs, stateAfter } from "../support/command.ts";
import { bare, emulatedBun, rootTest, run } from "../support/harness.ts";
import { bunTest, project } from "../support/project.ts";
import { APP, HEIR } from "../support/serving.ts";
import { folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const bun = emulatedBun();
const emulated = (start, body, argument) => run(start, body, argument, { bun });

rootTest("reading and lookups", async () => {
  const seen = await emulated(starts.accounts(), (library, witness) => ({
    arch: process.arch,
    identity: library.resolveIdentity("app"),
    members: library.lookupGroup("logs").members,
    ids: [witness.flat(library.Credentials.current()), witness.caller()],
    counts: [library.inspectThreads().length, witness.threads().length],
  }));
  const identity = { uid: 2000, gid: 2000, groups: [2000, 2001, 2002] };
  expect(seen).toMatchObject({ arch: "arm64", identity, members: ["other", "app"] });
  expect(seen.ids[1]).toMatchObject(seen.ids[0]);
  expect(seen.counts[0]).toBeGreaterThan(2);
});

rootTest("a drop fails, naming the emulator's thread", async () => {
  const error = await emulated(starts.root, (library, witness) =>
    witness.attempt(() => library.dropPrivileges("5:5", { exitOnFailure: false })),
  );
  expect(error.code).toBe("ERR_VERIFICATION_FAILED");
  expect(error.message).toMatch(/thread \d+ \("qemu.*"\) has uids 0\/0\/0\/0.*allowForeignThreads/);
});

const kept = {
  keepCapabilities: ["CAP_CHOWN"],
  inheritCapabilities: true,
  clearBoundingSet: true,
  noNewPrivs: true,
};
for (const [name, start, options, expected] of [
  ["root", starts.root, {}, bare(5)],
  ["no_setuid_fixup", starts.noFixup, {}, bare(5)],
  [
    "root, with the options",
    starts.root,
    kept,
    { ...bare(5), eff: "1", prm: "1", inh: "1", amb: "1", bnd: "1", nnp: true },
  ],
]) {
  rootTest(`with allowForeignThreads, a server drops on every other thread, from ${name}`, async () => {
    const body = async (library, witness, options) => {
      const server = Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response("up") });
      await witness.worker();
      library.dropPrivileges("5:5", { ...options, allowForeignThreads: true });
      return [await (await fetch(server.url)).text(), witness.threads().map(({ state }) => state)];
    };
    const [answer, threads] = await emulated([...starts.network(), ...start], body, options);
    const dropped = threads.filter(({ uid }) => uid[0] !== 0);
    expect([answer, threads.length - dropped.length]).toEqual(["up", 1]);
    for (const state of dropped) expect(state).toMatchObject(expected);
  });
}

rootTest("the command, whose exec ends the emulator's thread", async () => {
  const env = { PATH: `${programs({ bun: `#!/bin/sh\nexec ${bun.join(" ")} "$@"` })}:${stage()}:/usr/bin` };
  // A relative path, because qemu's -L gives the process another "/".
  const [cwd, options] = [
    folder({ file: "" }),
    ["--chown", "file", "--cap-add", "NET_BIND_SERVICE", "--no-new-privs"],
  ];
  expect(await stateAfter(["app"], { env })).toMatchObject({ ...APP, stderr: "" });
  expect(await stateAfter([...options, "app"], { cwd, env })).toMatchObject({ ...APP, ...HEIR, stderr: "" });
});

rootTest("chroot", async () => {
  const body = (library, witness, chroot) =>
    library.dropPrivileges("5:5", { chroot, allowForeignThreads: true }) && witness.fs.readdirSync(".");
  expect(await emulated(starts.root, body, folder({ inside: "" }))).toEqual(["inside"]);
});

rootTest("withFilesystemUser, with a thread that starts in it", async () => {
  const [inside, after] = await emulated(starts.root, (library, witness) => {
    const native = witness.native();
    return [library.withFilesystemUser("5:6", () => native.idle() && witness.caller()), witness.states()];
  });
  expect(inside).toMatchObject({ uid: [0, 0, 0, 5], gid: [0, 0, 0, 6], groups: [6] });
  expect(after).toMatchObject([{ uid: [0, 0, 0, 0], groups: [] }]);
});

for (const owner of [undefined, "4321:77"]) {
  rootTest(
    `the preload, wrappers and scopes, in a checkout owned by ${owner ?? "root"}`,
    async () => {
      const wrappers = await bunTest(starts.root, project("wrappers", { owner }), ["bodies"], { bun });
      expect(wrappers).toMatchObject({ status: 0, pass: 18 });
      const ordinary = await bunTest(starts.root, project("ordinary", { owner }), ["--timeout=30000"], {
        bun,
      });
      expect(ordinary).toMatchObject({ status: 0, pass: 38 });
    },
    120_000,
  );
}
