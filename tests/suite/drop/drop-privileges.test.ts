// A drop for good leaves nothing on any thread, from each kind of start.
import { expect } from "bun:test";
import { all, anyTest, bare, ordinary, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

const nothing = () => {};

for (const [name, start, prepare] of [
  ["plain root", starts.root, nothing],
  ["root with extra groups", starts.extraGroups, nothing],
  ["no_setuid_fixup", starts.noFixup, nothing],
  ["ambient capabilities", starts.ambient(), nothing],
  ["a filled inheritable set", starts.inheritable, nothing],
  ["KEEPCAPS on the calling thread", starts.root, (_, witness) => witness.syscall("prctl", 8, 1)],
  ["a temporary drop", starts.root, (library) => [library.dropGidTemp(7), library.dropUidTemp(7)]],
  ["a temporary drop under no_setuid_fixup", starts.noFixup, (library) => library.dropUidTemp(7)],
  ["a temporary drop with ambient capabilities", starts.ambient(), (library) => library.dropUidTemp(7)],
  ["other filesystem IDs", starts.root, (library) => [library.setFsGid(7), library.setFsUid(7)]],
  ["busy Workers and pool threads", starts.root, (_, witness) => witness.busy()],
  ["busy threads under no_setuid_fixup", starts.noFixup, (_, witness) => witness.busy()],
]) {
  for (const [call, drop, expected] of [
    ["dropPrivileges", (library) => library.dropPrivileges("2000:2001"), bare(2000, 2001)],
    [
      "dropUidPerm",
      (library) => library.dropUidPerm(2000),
      { uid: all(2000), eff: "0", prm: "0", inh: "0", amb: "0" },
    ],
  ]) {
    rootTest(`${call} leaves nothing on any thread, from ${name}`, async () => {
      const seen = await run(
        start,
        `async (library, witness) => {
          await (${prepare})(library, witness);
          const returned = witness.flat((${drop})(library));
          const keepCaps = witness.flags().securebits & 16;
          return { returned, states: witness.states(), child: witness.child(), keepCaps, back: witness.libc.setuid(0), privileged: library.isPrivileged() };
        }`,
      );
      expect(seen).toMatchObject({ states: [expected], keepCaps: 0, back: -1, privileged: false });
      expect(seen.child).toMatchObject({ uid: all(2000), prm: "0" });
      expect(seen.states[0]).toMatchObject(seen.returned);
    });
  }
}

rootTest("a plain drop from plain root needs no compiler", async () => {
  const body = (library, witness) =>
    library.dropUidTemp(7) && library.dropPrivileges("5:5") && witness.states();
  expect(await run(starts.root, body, null, { flags: ["--no-ffi-cc"] })).toMatchObject([bare(5)]);
});

rootTest("HOME, USER and LOGNAME follow, for children and new Workers too", async () => {
  const body = async (library, witness, [user, options]) => {
    library.dropPrivileges(user, options);
    const read = () => [process.env.HOME, process.env.USER, process.env.LOGNAME].join();
    return [
      read(),
      await (await witness.worker())(read),
      (await Bun.$`sh -c 'echo "$HOME,$USER,$LOGNAME"'`.text()).trim(),
    ];
  };
  for (const [argument, expected] of [
    [["app", {}], "/home/app,app,app"],
    [["2000:5", {}], "/home/app,app,app"],
    [["5:5", {}], "/,,"],
    [["app", { env: false }], "/root,root,root"],
  ]) {
    expect(await run(starts.accounts(), body, argument)).toEqual([expected, expected, expected]);
  }
});

rootTest("the same drop twice succeeds, and another is refused", async () => {
  const codes = await run(starts.accounts(), (library, witness) =>
    ["app", "app", "app:web"].map((user) => witness.attempt(() => library.dropPrivileges(user)).code),
  );
  expect(codes).toEqual(["ok", "ok", "EPERM"]);
});

anyTest("asking for the state that the process is in needs no privilege", async () => {
  const { error, before, after } = await run(ordinary, (library, witness) =>
    witness.around(() => {
      const { uid, gid, groups } = library.Credentials.current();
      // Where setgroups is not permitted, the primary gid makes no difference.
      const self = { uid: uid.real, gid: gid.real, groups: [...groups, gid.real] };
      library.withUser(self, () =>
        library.withoutPrivileges(() => library.withFilesystemUser(self, () => {})),
      );
      library.setGroups(groups);
      library.dropGidPerm(gid.real);
      library.dropUidTemp(uid.real);
      library.restoreUid();
      if (uid.real !== 0) library.dropPrivileges(self, { dumpable: true });
    }),
  );
  expect(error).toEqual({ code: "ok" });
  expect(after).toEqual(before);
});

rootTest("the parent-death signal survives every transition", async () => {
  const signals = await run([...starts.root, "--pdeathsig", "TERM"], (library, witness) =>
    [
      () => library.setFsUid(5),
      () => library.setGroupIds({ effective: 5 }),
      () => library.dropUidTemp(5),
      () => library.restoreUid(),
      () => library.actAs("6:6").restore(),
      () => library.dropPrivileges("5:5"),
    ].map((step) => step() && witness.flags().deathSignal),
  );
  expect(signals).toEqual(Array(6).fill(15));
});

rootTest("a call that has nothing to change still checks every thread", async () => {
  const error = await run(starts.root, async (library, witness) => {
    await witness.worker();
    witness.syscall("setresgid", 5, 5, 5);
    witness.syscall("setresuid", 5, 5, 5);
    return witness.attempt(() => library.dropPrivileges("5:5", { allowForeignThreads: true }));
  });
  expect(error).toMatchObject({ code: "ERR_VERIFICATION_FAILED", rolledBack: true });
});

rootTest("a drop that changes no ID still turns the dumpable flag off", async () => {
  for (const drop of [
    (library) => library.dropPrivileges("1000:1000", { groups: "keep" }),
    (library) => library.dropUidPerm(1000),
  ]) {
    const body = `(library, witness) => [witness.flags().dumpable, (${drop})(library) && witness.flags().dumpable, witness.fs.statSync("/proc/self/environ").uid]`;
    expect(await run(starts.user(), body)).toEqual([1, 0, 0]);
  }
});

rootTest(
  "new variables don't move the environment under a native reader",
  async () => {
    const body = async (library, witness) => {
      witness.native().readEnvironment();
      library.dropPrivileges("app");
      return (await witness.worker())(() => [
        process.env.USER,
        process.env.LOGNAME,
        process.env.PATH.length > 0,
      ]);
    };
    const [start, env] = [starts.accounts(), { USER: undefined, LOGNAME: undefined }];
    for (let round = 0; round < Number(process.env.DROPS ?? 25); round++) {
      expect(await run(start, body, null, { env })).toEqual(["app", "app", true]);
    }
  },
  600_000,
);
