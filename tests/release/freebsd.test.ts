// A simulation of FreeBSD: the library's own code, on the stand-in libc of support/freebsd.c. /proc is the witness.
// Needs gcc.
import { expect } from "bun:test";
import { join } from "node:path";
import { FLAGS, launch, line, stateAfter } from "../support/command.ts";
import { all, bare, exec, rootTest, runThrowing } from "../support/harness.ts";
import { checkModel } from "../support/model.ts";
import { bunTest, project } from "../support/project.ts";
import { checkout, folder, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

// The filter catches a Linux-only call that went round the stand-in.
const PRETEND = `
  import { dlopen } from "bun:ffi";
  import { sabotage } from "${stage("support/kernel.ts")}";
  Object.defineProperty(process, "platform", { value: "freebsd" });
  if (process.getuid() === 0) for (const name of ["capset", "setfsuid", "setfsgid"]) sabotage(name, "kill");
  const { fault, ...more } = dlopen("libc.so.7", {
    fault: { args: ["ptr", "i32", "i64"] }, cap_enter: {}, would_dump_core: { args: ["i32"], returns: "i32" },
  }).symbols;
  Object.assign(globalThis, more);
  globalThis.fault = (name, errno, first = -1) => fault(Buffer.from(name + "\\0"), errno, first);`;

const LINUX_WORDS = /seccomp|unshare|systemd|\/proc|CAP_|Docker|withFilesystemUser/;

for (const version of [14, 15]) {
  const path = folder({ "pretend.ts": PRETEND });
  const gcc = [
    "gcc",
    "-shared",
    "-fPIC",
    "-fno-builtin",
    `-DVERSION=${version}`,
    "-o",
    join(path, "libc.so.7"),
  ];
  const built = Bun.spawnSync([...gcc, stage("support/freebsd.c")]);
  if (!built.success) throw new Error(`${built.stderr}`);
  const options = { flags: ["--preload", join(path, "pretend.ts")], env: { LD_LIBRARY_PATH: path } };
  const simulate = (start, body, argument, env) =>
    runThrowing(start, body, argument, { ...options, env: { ...options.env, ...env } });
  const test = (name, body, timeout) => rootTest(`FreeBSD ${version}: ${name}`, body, timeout);

  test("reading and lookups", async () => {
    const seen = await simulate([...starts.accounts(), ...starts.extraGroups], (library, witness) => [
      witness.flat(library.Credentials.current()),
      library.isPrivileged(),
      library.lookupUser("app"),
      library.lookupGroup("logs").members,
      library.resolveIdentity(2000).groups,
      witness.attempt(() => library.dropPrivileges("ghost")).code,
    ]);
    expect(seen).toEqual([
      { uid: all(0), gid: all(0), groups: [0, 4, 27] },
      true,
      { name: "app", uid: 2000, gid: 2000, home: "/home/app", shell: "/bin/sh" },
      ["other", "app"],
      [2000, 2001, 2002],
      "ERR_UNKNOWN_USER",
    ]);
  });

  test("groups are the supplementary ones, up to the system's limit", async () => {
    const seen = await simulate(starts.extraGroups, (library, witness) => {
      library.setGroupIds({ effective: 3 });
      const many = (length) => Array.from({ length }, (_, at) => at + 10);
      const lists = [[7, 8], [3], [], many(1023)].map((groups) => [
        library.setGroups(groups).groups.length,
        witness.states(),
      ]);
      return [lists, witness.attempt(() => library.setGroups(many(1024)))];
    });
    const gid = [0, 3, 0, 3];
    expect(seen).toMatchObject([
      [
        [2, [{ gid, groups: [7, 8] }]],
        [1, [{ gid, groups: [3] }]],
        [0, [{ gid, groups: [] }]],
        [1023, [{ gid }]],
      ],
      { code: "ERR_INVALID_ARGUMENT", message: expect.stringContaining("1023") },
    ]);
  });

  test("a drop with its options, also from a temporary one, and again", async () => {
    const body = (library, witness) => {
      library.dropUidTemp(7);
      const drop = () => library.dropPrivileges("app", { noNewPrivs: true, keepCapabilities: [] });
      return [
        witness.flat(drop() && drop()),
        witness.caller(),
        witness.flags().dumpable,
        process.env.HOME,
        library.isPrivileged(),
      ];
    };
    const { uid, gid, groups } = bare(2000, 2000, [2000, 2001, 2002]);
    const ids = { uid, gid, groups };
    expect(await simulate(starts.accounts(), body)).toMatchObject([
      ids,
      { ...ids, prm: "0", nnp: true },
      0,
      "/home/app",
      false,
    ]);
    const jailed = (library, witness, chroot) =>
      library.dropPrivileges("5:5", { chroot }) &&
      [".", "/", ".."].map((path) => witness.fs.readdirSync(path));
    expect(await simulate(starts.root, jailed, folder({ inside: "" }))).toEqual(Array(3).fill(["inside"]));
  });

  test("scopes nest and restore, and the variables of ids work", async () => {
    const seen = await simulate(starts.extraGroups, async (library, witness) => {
      const before = witness.states();
      const inside = await library.withUser("5:6", async () => [
        library.withUser("7:8", () => witness.states()),
        witness.states(),
        witness.child().uid,
      ]);
      library.actAs("5:5").restore();
      const after = witness.states();
      witness.ids.egid = 9;
      return { before, inside, after, fsgid: witness.ids.fsgid };
    });
    expect(seen).toMatchObject({
      inside: [
        [{ uid: [7, 7, 0, 7], groups: [8] }],
        [{ uid: [5, 5, 0, 5], gid: [6, 6, 0, 6], groups: [6] }],
        all(5),
      ],
      after: seen.before,
      fsgid: 9,
    });
  });

  test("an ordinary user is told the cause, and may ask for what holds", async () => {
    const seen = await simulate(starts.user(), (library, witness) => [
      library.isPrivileged(),
      ...["5:5", "1000:1000"].map((user) => witness.attempt(() => library.dropPrivileges(user))),
    ]);
    expect(seen).toMatchObject([
      false,
      { code: "EPERM", rolledBack: true, message: expect.stringContaining("as root") },
      { code: "ok" },
    ]);
  });

  test("what FreeBSD lacks is refused before any change, with what to use instead", async () => {
    const seen = await simulate(starts.root, (library, witness) =>
      [
        () => library.setFsUid(5),
        () => library.setFsGid(5),
        () => library.withFilesystemUser("5:5", () => {}),
        () => library.restAs("5:5", { exitOnFailure: false }),
        () => library.spawnAs("5:5", ["true"]),
        () => library.withoutPrivileges(() => {}),
        () => library.withUser("0:0", () => {}),
        () => library.chownTree(import.meta.dir, "5:5"),
        library.currentCapabilities,
        library.inspectThreads,
        ...[
          { keepCapabilities: ["CAP_CHOWN"] },
          { inheritCapabilities: true },
          { clearBoundingSet: true },
        ].map((options) => () => library.dropPrivileges("5:5", options)),
      ].map(witness.around),
    );
    for (const { error, before, after } of seen) {
      expect(error).toMatchObject({
        code: "ERR_UNSUPPORTED",
        message: expect.stringMatching(/FreeBSD has no .*(use|Use|Set) /),
      });
      expect(after).toEqual(before);
    }
  });

  test("the command works, but for --cap-add and --chown", async () => {
    const simulated = { by: ["bun", ...FLAGS, ...options.flags, stage("bun-privileges")], env: options.env };
    expect(await stateAfter(["--no-new-privs", "--inherit-groups", "5:6"], simulated)).toMatchObject({
      uid: all(5),
      gid: all(6),
      groups: [6],
      nnp: true,
    });
    for (const option of ["--cap-add=CHOWN", `--chown=${folder()}`])
      expect(await launch([option, "5:6", "id"], simulated)).toMatchObject({
        status: 125,
        stdout: "",
        stderr: line("FreeBSD"),
      });
  });

  const drop = (library) => library.dropPrivileges("5:5");
  const scope = (library) => library.withUser("5:5", () => {});
  const jail = (library, chroot) => library.dropPrivileges("5:5", { chroot });
  for (const [call, name, first] of [
    [drop, "setgroups", 1],
    [drop, "setresgid", 5],
    [drop, "setresuid", 5],
    [(library) => library.dropPrivileges("5:5", { noNewPrivs: true }), "procctl", 19],
    [(library) => library.setUserIds({ saved: 5 }), "setresuid", 0],
    [scope, "setresuid", 5],
    [scope, "setgroups", 0],
    [scope, "setresgid", 0],
    [jail, "chroot"],
    [jail, "chdir"],
  ]) {
    for (const errno of [0, 13]) {
      test(`${name}(${first}) ${errno ? "fails" : "does nothing"} in ${call}`, async () => {
        const look = call === jail ? "(body) => ({ error: witness.attempt(body) })" : "witness.around";
        const body = `(library, witness, path) => { fault("${name}", ${errno}, ${first}); return (${look})(() => (${call})(library, path)); }`;
        const { error, before, after } = await simulate(starts.root, body, folder());
        expect(error.code).toBe(errno ? "EACCES" : "ERR_VERIFICATION_FAILED");
        expect(error.message).not.toMatch(LINUX_WORDS);
        if (call === jail) expect(error.rolledBack).toBe(name === "chroot" && errno !== 0);
        else expect(error.rolledBack).toBe(Bun.deepEquals(before.states, after.states));
      });
    }
  }

  test("a core can be had with dumpable and kern.sugid_coredump, and only with both", async () => {
    const body = (library, _, dumpable) =>
      library.dropPrivileges("5:5", { dumpable }) && [0, 1].map((on) => would_dump_core(on));
    expect(await simulate(starts.root, body, true)).toEqual([0, 1]);
    expect(await simulate(starts.root, body, false)).toEqual([0, 0]);
  });

  test("in a jail, an open directory is named as the reason why chroot fails", async () => {
    const body = (library, witness, chroot) => {
      const [fd, drop] = [witness.fs.openSync("/"), () => library.dropPrivileges("5:5", { chroot })];
      return [witness.attempt(drop), witness.fs.closeSync(fd) ?? witness.attempt(drop).code];
    };
    const [error, second] = await simulate(starts.root, body, folder(), { IN_JAIL: "1" });
    expect([error, second]).toMatchObject([{ code: "EPERM", rolledBack: true }, "ok"]);
    expect(error.message).toMatch(/directory open.*kern.chroot_allow_open_directories/);
    expect(error.message).not.toMatch(LINUX_WORDS);
  });

  test("capability mode is refused by name", async () => {
    const body = (library, witness) =>
      cap_enter() ??
      [library.Credentials.current, () => library.dropPrivileges("5:5")].map((call) => witness.around(call));
    const seen = await simulate(starts.root, body);
    const message = expect.stringContaining("capability mode");
    expect(seen).toMatchObject([
      { error: { code: "ERR_UNSUPPORTED", message } },
      { error: { code: "ECAPMODE", errno: 94, message, rolledBack: true }, after: seen[1].before },
    ]);
  });

  test("procctl works after the uid has changed", async () => {
    const body = (library, witness) =>
      library.dropPrivileges("5:5") && library.dropCapabilities({ noNewPrivs: true }) && witness.caller().nnp;
    expect(await simulate(starts.root, body)).toBe(true);
  });

  test("a libc that lies is caught by Bun's getters, and a way back by trying it", async () => {
    const body = (library, witness, first) =>
      fault("setresuid", 0, first) ?? witness.attempt(() => library.dropPrivileges("5:5")).message;
    expect(await simulate(starts.root, body, 5, { LIE: "5" })).toContain("process.getuid()");
    expect(await simulate(starts.root, body, 0xffffffff)).toContain("way back to uid 0");
  });

  test(
    "random transitions follow the model",
    () => checkModel(starts.root, { ...options, hasFsIds: false }),
    600_000,
  );

  test("the preload and wrappers switch to the owner, and otherwise do nothing", async () => {
    const files = {
      "bunfig.toml": `[test]\npreload = ["${options.flags[1]}", "bun-privileges/preload"]\n`,
      "wrap.test.ts": `import { privileged, unprivileged } from "bun-privileges/test";
        const uid = (expected) => () => expect(process.geteuid()).toBe(expected);
        test("a", privileged(uid(0)));
        test("b", unprivileged(uid(7), { user: "7:7" }));
        test("c", unprivileged(uid(require("node:fs").statSync(".").uid)));`,
    };
    for (const flags of [[], ["--isolate"]]) {
      const result = await bunTest(
        starts.root,
        project("ordinary", { owner: "4321:77", files }),
        flags,
        options.env,
      );
      expect(result).toMatchObject({ status: 0, pass: 41, output: expect.stringContaining("who: 4321:77") });
    }
    const result = await bunTest(starts.root, project("ordinary", { files }), ["wrap", "who"], options.env);
    expect(result).toMatchObject({ status: 0, pass: 4, output: expect.stringContaining("who: 0:0") });
  });

  test("the preload keeps a group that root was given", async () => {
    const files = {
      "bunfig.toml": `[test]\npreload = ["${options.flags[1]}", "bun-privileges/preload"]\n`,
      "own.test.ts": 'console.log(/Groups:.*/.exec(await Bun.file("/proc/self/status").text())[0]);',
    };
    const made = project("ordinary", { owner: "4321:77", files });
    const { output } = await bunTest(["setpriv", "--groups=0,987"], made, ["own"], options.env);
    expect(output).toContain("Groups:\t77 987 \n");
  });

  test("the portable tests", async () => {
    const env = { ...options.env, PORTABLE_FLAGS: options.flags.join(" ") };
    const result = await exec([...starts.root, "bun", "test", "./tests/suite/portable.test.ts"], {
      cwd: checkout,
      env,
    });
    expect(result).toMatchObject({ status: 0, output: expect.stringContaining(" 5 pass") });
  });
}
