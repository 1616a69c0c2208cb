import { expect } from "bun:test";
import { all, anyTest, bare, ordinary, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

const nothing = () => {};

for (const [name, start, prepare] of [
  ["plain root", starts.root, nothing],
  ["root with extra groups", starts.extraGroups, nothing],
  ["no_setuid_fixup", starts.noFixup, nothing],
  ["ambient capabilities", starts.ambient(), nothing],
  ["a filled inheritable set", starts.inheritable, nothing],
  ["KEEPCAPS on the calling thread", starts.root, (_, w) => w.syscall("prctl", 8, 1)],
  ["a temporary drop", starts.root, (p) => [p.dropGidTemp(7), p.dropUidTemp(7)]],
  ["a temporary drop under no_setuid_fixup", starts.noFixup, (p) => p.dropUidTemp(7)],
  ["a temporary drop with ambient capabilities", starts.ambient(), (p) => p.dropUidTemp(7)],
  ["other filesystem IDs", starts.root, (p) => [p.setFsGid(7), p.setFsUid(7)]],
  ["busy Workers and pool threads", starts.root, (_, w) => w.busy()],
  ["busy threads under no_setuid_fixup", starts.noFixup, (_, w) => w.busy()],
]) {
  for (const [call, drop, expected] of [
    ["dropPrivileges", (p) => p.dropPrivileges("2000:2001"), bare(2000, 2001)],
    ["dropUidPerm", (p) => p.dropUidPerm(2000), { uid: all(2000), eff: "0", prm: "0", inh: "0", amb: "0" }],
  ]) {
    rootTest(`${call} leaves nothing on any thread, from ${name}`, async () => {
      const seen = await run(
        start,
        `async (p, w) => {
          await (${prepare})(p, w);
          const returned = w.flat((${drop})(p));
          const keepCaps = w.flags().securebits & 16;
          return { returned, states: w.states(), child: w.child(), keepCaps, back: w.libc.setuid(0), privileged: p.isPrivileged() };
        }`,
      );
      expect(seen).toMatchObject({ states: [expected], keepCaps: 0, back: -1, privileged: false });
      expect(seen.child).toMatchObject({ uid: all(2000), prm: "0" });
      expect(seen.states[0]).toMatchObject(seen.returned);
    });
  }
}

rootTest("a plain drop from plain root needs no compiler", async () => {
  const body = (p, w) => p.dropUidTemp(7) && p.dropPrivileges("5:5") && w.states();
  expect(await run(starts.root, body, null, { flags: ["--no-ffi-cc"] })).toMatchObject([bare(5)]);
});

rootTest("HOME, USER and LOGNAME follow, for children and new Workers too", async () => {
  const body = async (p, w, [user, options]) => {
    p.dropPrivileges(user, options);
    const read = () => [process.env.HOME, process.env.USER, process.env.LOGNAME].join();
    return [
      read(),
      await (await w.worker())(read),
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
  const codes = await run(starts.accounts(), (p, w) =>
    ["app", "app", "app:web"].map((user) => w.attempt(() => p.dropPrivileges(user)).code),
  );
  expect(codes).toEqual(["ok", "ok", "EPERM"]);
});

anyTest("asking for the state that the process is in needs no privilege", async () => {
  const { error, before, after } = await run(ordinary, (p, w) =>
    w.around(() => {
      const { uid, gid, groups } = p.Credentials.current();
      // Where setgroups is not permitted, the primary gid makes no difference.
      const self = { uid: uid.real, gid: gid.real, groups: [...groups, gid.real] };
      p.withUser(self, () => p.withoutPrivileges(() => p.withFilesystemUser(self, () => {})));
      p.setGroups(groups);
      p.dropGidPerm(gid.real);
      p.dropUidTemp(uid.real);
      p.restoreUid();
      if (uid.real !== 0) p.dropPrivileges(self, { dumpable: true });
    }),
  );
  expect(error).toEqual({ code: "ok" });
  expect(after).toEqual(before);
});

rootTest("the parent-death signal survives every transition", async () => {
  const signals = await run([...starts.root, "--pdeathsig", "TERM"], (p, w) =>
    [
      () => p.setFsUid(5),
      () => p.setGroupIds({ effective: 5 }),
      () => p.dropUidTemp(5),
      () => p.restoreUid(),
      () => p.actAs("6:6").restore(),
      () => p.dropPrivileges("5:5"),
    ].map((step) => step() && w.flags().deathSignal),
  );
  expect(signals).toEqual(Array(6).fill(15));
});

rootTest("a call that has nothing to change still checks every thread", async () => {
  const error = await run(starts.root, async (p, w) => {
    await w.worker();
    w.syscall("setresgid", 5, 5, 5);
    w.syscall("setresuid", 5, 5, 5);
    return w.attempt(() => p.dropPrivileges("5:5", { allowForeignThreads: true }));
  });
  expect(error).toMatchObject({ code: "ERR_VERIFICATION_FAILED", rolledBack: true });
});

rootTest("a drop that changes no ID still turns the dumpable flag off", async () => {
  for (const drop of [(p) => p.dropPrivileges("1000:1000", { groups: "keep" }), (p) => p.dropUidPerm(1000)]) {
    const body = `(p, w) => [w.flags().dumpable, (${drop})(p) && w.flags().dumpable, w.fs.statSync("/proc/self/environ").uid]`;
    expect(await run(starts.user(), body)).toEqual([1, 0, 0]);
  }
});

rootTest(
  "new variables don't move the environment under a native reader",
  async () => {
    const body = async (p, w) => {
      w.native().readEnvironment();
      p.dropPrivileges("app");
      return (await w.worker())(() => [process.env.USER, process.env.LOGNAME, process.env.PATH.length > 0]);
    };
    const [start, env] = [starts.accounts(), { USER: undefined, LOGNAME: undefined }];
    for (let round = 0; round < Number(process.env.DROPS ?? 25); round++) {
      expect(await run(start, body, null, { env })).toEqual(["app", "app", true]);
    }
  },
  600_000,
);
