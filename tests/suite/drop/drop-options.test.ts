// The options of dropPrivileges.
import { expect } from "bun:test";
import { bare, rootTest, run, runThrowing } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const keepCapabilities = ["CAP_NET_BIND_SERVICE"];

for (const [name, start] of [
  ["root", starts.root],
  ["no_setuid_fixup", starts.noFixup],
  ["ambient capabilities", starts.ambient("net_bind_service", "chown")],
]) {
  for (const inheritCapabilities of [false, true]) {
    rootTest(
      `a kept capability binds low ports, from ${name}; children get it: ${inheritCapabilities}`,
      async () => {
        const body = async (library, witness, options) => {
          const early = await witness.worker();
          library.dropPrivileges("5:5", options);
          const bind = (_, witness, port) =>
            witness.attempt(() => Bun.listen({ hostname: "127.0.0.1", port, socket: { data() {} } })).code;
          const binds = [
            bind(library, witness, 81),
            await early(bind, 82),
            await (await witness.worker())(bind, 83),
          ];
          return {
            binds,
            states: witness.states(),
            child: witness.child().eff,
            keepCaps: witness.flags().securebits & 16,
            back: witness.libc.setuid(0),
          };
        };
        const passed = inheritCapabilities ? "400" : "0";
        expect(
          await run([...starts.network(), ...start], body, { keepCapabilities, inheritCapabilities }),
        ).toMatchObject({
          binds: ["ok", "ok", "ok"],
          states: [{ ...bare(5), eff: "400", prm: "400", inh: passed, amb: passed }],
          child: passed,
          keepCaps: 0,
          back: -1,
        });
      },
    );
  }
}

rootTest("with noNewPrivs, a set-uid-root program gains nothing", async () => {
  // A filesystem of the test's own, so that it honours the bit and nobody else can run the program.
  const path = folder();
  const start = starts.inside(
    "-m",
    `mount -t tmpfs -o mode=755 none ${path}; install -m 4755 /usr/bin/id ${path}/id`,
  );
  const body = async (library, witness, [program, noNewPrivs]) => {
    const inWorker = await witness.worker();
    library.dropPrivileges("5:5", { noNewPrivs });
    const euid = (_, __, program) => Number(Bun.spawnSync([program, "-u"]).stdout);
    return [
      euid(library, witness, program),
      await inWorker(euid, program),
      witness.states().map(({ nnp }) => nnp),
    ];
  };
  expect(await run(start, body, [`${path}/id`, false])).toEqual([0, 0, [false]]);
  expect(await run(start, body, [`${path}/id`, true])).toEqual([5, 5, [true]]);
});

rootTest("clearBoundingSet leaves every thread just the kept capabilities", async () => {
  const body = async (library, witness, keepCapabilities) => {
    await witness.busy();
    return library.dropPrivileges("5:5", { clearBoundingSet: true, keepCapabilities }) && witness.states();
  };
  expect(await run(starts.root, body, [])).toMatchObject([{ ...bare(5), bnd: "0" }]);
  expect(await run(starts.root, body, ["CAP_CHOWN", "CAP_BPF"])).toMatchObject([
    { bnd: "8000000001", prm: "8000000001" },
  ]);
});

rootTest("dumpable decides who owns /proc/self", async () => {
  const body = (library, witness, options) =>
    library.dropPrivileges("5:5", options) && [
      witness.flags().dumpable,
      witness.fs.statSync("/proc/self/environ").uid,
    ];
  expect(await run(starts.root, body, { dumpable: true })).toEqual([1, 5]);
  expect(await run(starts.root, body, { dumpable: false })).toEqual([0, 0]);
  expect(await run(starts.root, body, {})).toEqual([0, 0]);
});

rootTest("the options combine, and the same call twice succeeds", async () => {
  const options = {
    keepCapabilities,
    inheritCapabilities: true,
    clearBoundingSet: true,
    noNewPrivs: true,
    dumpable: true,
  };
  const body = (library, witness, options) =>
    [1, 2].map(() => library.dropPrivileges("5:5", options) && witness.everything());
  const state = { ...bare(5), eff: "400", prm: "400", inh: "400", amb: "400", bnd: "400", nnp: true };
  const expected = { states: [state], securebits: 0, dumpable: 1, deathSignal: 0 };
  expect(await run(starts.docker, body, options)).toEqual([expected, expected]);
});

rootTest("a second drop can give up what the first kept", async () => {
  const body = (library, witness, options) =>
    library.dropPrivileges("5:5", options) && library.dropPrivileges("5:5") && witness.states();
  expect(await run(starts.root, body, { keepCapabilities, inheritCapabilities: true })).toMatchObject([
    bare(5),
  ]);
});

const jailed = async (library, witness, [chroot, options, fault]) => {
  const server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: () => new Response(Bun.file("/page.txt")),
  });
  const directories = () =>
    Array.from({ length: 256 }, (_, fd) => fd).filter(
      (fd) =>
        witness.attempt(() => {
          if (!witness.fs.fstatSync(fd).isDirectory()) throw new Error();
        }).code === "ok",
    );
  const before = directories();
  if (fault) witness.sabotage(...fault);
  const error = witness.attempt(() =>
    library.dropPrivileges("app", { chroot, exitOnFailure: false, ...options }),
  );
  return {
    error,
    opened: directories().filter((fd) => !before.includes(fd)),
    page: await (await fetch(server.url)).text(),
    lists: [".", "..", "/"].map((path) => witness.fs.readdirSync(path)),
    cwd: process.cwd(),
    credentials: witness.flat(library.Credentials.current()),
    home: process.env.HOME,
  };
};
const inJail = { opened: [], page: "inside", lists: Array(3).fill(["page.txt"]), cwd: "/" };

rootTest("with chroot, a server serves from the jail and nothing leads out", async () => {
  const jail = folder({ "page.txt": "inside" });
  const credentials = { uid: [2000, 2000, 2000, 2000], groups: [2000, 2001, 2002] };
  for (const options of [
    {},
    { keepCapabilities, inheritCapabilities: true, clearBoundingSet: true, noNewPrivs: true },
  ]) {
    const seen = await run(starts.accounts(), jailed, [".", options], { cwd: jail });
    expect(seen).toMatchObject({ ...inJail, error: { code: "ok" }, credentials, home: "/home/app" });
  }
});

rootTest("a failure after chroot is not rolled back, and leaves no way out", async () => {
  const seen = await run(starts.accounts(), jailed, [folder({ "page.txt": "inside" }), {}, ["setresuid", 1]]);
  expect(seen).toMatchObject({ ...inJail, error: { code: "EPERM", rolledBack: false }, home: "/root" });
});

rootTest("a thread with a root of its own fails the chroot", async () => {
  const body = async (library, witness, chroot) => {
    await (await witness.worker())((_, witness) => witness.syscall("unshare", 0x200));
    return witness.attempt(() => library.dropPrivileges("5:5", { chroot }));
  };
  // A thread that the Worker starts shares its root.
  const message = expect.stringMatching(/root of thread \d+ \("[\w ]+"\) is not the jail/);
  expect(await runThrowing(starts.root, body, folder())).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    message,
    rolledBack: false,
  });
});

rootTest("short-lived threads pass the chroot if they share its root, and never otherwise", async () => {
  const body = (library, witness, [habit, chroot]) => {
    witness.native()[habit]();
    return witness.attempt(() => library.dropPrivileges("5:5", { chroot })).code;
  };
  expect(await run(starts.root, body, ["chain", folder()])).toBe("ok");
  for (let round = 0; round < 25; round++) {
    expect(await runThrowing(starts.root, body, ["unsharedChain", folder()])).toBe("ERR_VERIFICATION_FAILED");
  }
});

rootTest("after the bounding set is cut, a failure is not rolled back", async () => {
  const seen = await runThrowing(starts.root, (library, witness) => {
    witness.sabotage("setresuid", 1);
    return witness.around(() => library.dropPrivileges("5:5", { clearBoundingSet: true }));
  });
  expect(seen).toMatchObject({
    error: { code: "EPERM", rolledBack: false },
    after: { states: [{ bnd: "0", groups: [] }] },
  });
});

rootTest(
  "a thread that is listed but shows no root, as one that is ending, doesn't pass for jailed",
  async () => {
    const body = (library, witness, chroot) => {
      // The folder of threads will get the next free descriptor.
      const fd = witness.fs.openSync("/dev/null");
      witness.fs.closeSync(fd);
      for (const next of [fd, fd + 1, fd + 2]) witness.sabotage("newfstatat", 2, { args: [next] });
      return witness.attempt(() => library.dropPrivileges("5:5", { chroot }));
    };
    expect(await runThrowing(starts.root, body, folder())).toMatchObject({
      code: "ERR_VERIFICATION_FAILED",
      message: expect.stringContaining("an unknown root"),
    });
  },
);
