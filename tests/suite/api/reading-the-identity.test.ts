// The calls that only read: credentials, capabilities, threads and isPrivileged.
import { expect } from "bun:test";
import { all, anyTest, exec, rootTest, run, script } from "../../support/harness.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

anyTest("Credentials.current agrees with /proc and id, on the main thread and in a Worker", async () => {
  const seen = await run([], async (library, witness) => ({
    main: witness.flat(library.Credentials.current()),
    worker: await (await witness.worker())((library, witness) => witness.flat(library.Credentials.current())),
    proc: witness.caller(),
  }));
  expect(seen.proc).toMatchObject(seen.main);
  expect(seen.worker).toEqual(seen.main);
  expect(seen.main.uid).toEqual(all(Number((await exec(["id", "-u"])).stdout)));
});

anyTest("snapshots are deeply frozen, and new each time", async () => {
  const seen = await run([], (library) => {
    const [now, capabilities, threads] = [
      library.Credentials.current(),
      library.currentCapabilities(),
      library.inspectThreads(),
    ];
    const isFrozen = (value) =>
      Object.isFrozen(value) && (typeof value !== "object" || Object.values(value).every(isFrozen));
    const again = library.Credentials.current();
    return [
      [now, capabilities, threads, library.lookupUser(0), library.resolveIdentity("1:1")].every(isFrozen),
      now !== again,
      now.equals(again),
    ];
  });
  expect(seen).toEqual([true, true, true]);
});

rootTest("all eight IDs are told apart, printed and compared", async () => {
  const seen = await run(starts.noFixup, (library, witness) => {
    const root = library.Credentials.current();
    witness.syscall("setresgid", 5, 6, 7);
    witness.syscall("setfsgid", 8);
    witness.syscall("setresuid", 1, 2, 3);
    witness.syscall("setfsuid", 4000000000);
    const now = library.Credentials.current();
    const { ids, ...calls } = witness.variables;
    const getters = ["ruid", "euid", "suid", "rgid", "egid", "sgid"].map((name) => calls[`get${name}`]());
    return {
      root: `${root}`,
      text: `${now}`,
      json: now,
      equal: now.equals(root),
      inspect: Bun.inspect(now),
      ids,
      getters,
    };
  });
  expect(seen).toEqual({
    root: "uid=0 gid=0 groups=0,4,27",
    text: "uid=1 gid=5 euid=2 suid=3 fsuid=4000000000 egid=6 sgid=7 fsgid=8 groups=0,4,27",
    json: {
      uid: { real: 1, effective: 2, saved: 3, fs: 4000000000 },
      gid: { real: 5, effective: 6, saved: 7, fs: 8 },
      groups: [0, 4, 27],
    },
    equal: false,
    inspect: expect.stringContaining("4000000000"),
    ids: { ruid: 1, euid: 2, suid: 3, fsuid: 4000000000, rgid: 5, egid: 6, sgid: 7, fsgid: 8 },
    getters: [1, 2, 3, 5, 6, 7],
  });
});

rootTest("capabilities have the names that setpriv gives them", async () => {
  const start = [...starts.ambient("bpf"), "--no-new-privs"];
  const seen = await run(start, (library) => [
    library.currentCapabilities(),
    library.inspectThreads().at(-1).capabilities,
  ]);
  const held = ["CAP_SETGID", "CAP_SETUID", "CAP_BPF"];
  const dump = (await exec([...start, "setpriv", "--dump"])).stdout;
  const bounding = /bounding set: (.*)/
    .exec(dump)[1]
    .split(",")
    .map((name) => `CAP_${name.toUpperCase()}`);
  const expected = {
    effective: held,
    permitted: held,
    inheritable: held,
    ambient: held,
    bounding,
    noNewPrivs: true,
  };
  expect(seen).toEqual([expected, expected]);
});

rootTest("inspectThreads shows a thread that differs, under a name that tries to forge a line", async () => {
  const { tid, threads } = await run(starts.root, async (library, witness) => {
    const tid = await (await witness.worker())((_, witness) => {
      witness.syscall("setfsuid", 77);
      witness.syscall("prctl", 15, witness.cString("é\nUid:\t0\t0\t0\t0"));
      return witness.syscall("gettid");
    });
    return { tid, threads: library.inspectThreads() };
  });
  expect(threads[0].credentials.uid.fs).toBe(0);
  const odd = threads.find((thread) => thread.tid === tid);
  expect(odd).toMatchObject({ name: expect.stringContaining("é"), credentials: { uid: { fs: 77 } } });
});

for (const [name, start, expected] of [
  ["root", starts.root, true],
  ["root without capabilities", starts.only(), true],
  ["root under noroot", [...starts.root, "--securebits", "+noroot,+no_setuid_fixup"], true],
  ["a user with ambient capabilities", starts.ambient(), true],
  ["an ordinary user", starts.user(), false],
]) {
  rootTest(`isPrivileged is ${expected} for ${name}`, async () => {
    expect(await run(start, (library) => library.isPrivileged())).toBe(expected);
  });
}

rootTest("isPrivileged is true while privilege is not in effect, and when the kernel won't say", async () => {
  const seen = await run(starts.root, (library, witness) => {
    const aside = [
      library.withUser("5:5", library.isPrivileged),
      library.withoutPrivileges(library.isPrivileged),
    ];
    witness.sabotage("capget", 1);
    return [...aside, library.isPrivileged()];
  });
  expect(seen).toEqual([true, true, true]);
});

anyTest("importing opens nothing, changes nothing, and loads no slow module", async () => {
  const probe = `
    const look = () => [Object.getOwnPropertySymbols(globalThis).length, process.eventNames().length];
    const before = look();
    await import("bun-privileges");
    await import("bun-privileges/ids");
    const after = look();
    // Had libc been opened, this would come too late to matter.
    Object.defineProperty(process, "platform", { value: "plan9" });
    try { (await import("bun-privileges")).Credentials.current(); } catch ({ code }) { console.log(code); }
    console.log(\`\${before}\` === \`\${after}\`);`;
  expect((await exec([stage("bun"), `${folder({ "a.js": probe })}/a.js`])).output).toBe(
    "ERR_UNSUPPORTED\ntrue\n",
  );
  const built = await Bun.build({
    entrypoints: [stage("node_modules/bun-privileges/src/index.ts")],
    target: "bun",
  });
  const imports = (await built.outputs[0].text()).match(/(?<=^import .* from ").*(?=")/gm);
  expect(imports).toBe(null);
});

anyTest("on another system, everything but isPrivileged throws ERR_UNSUPPORTED", async () => {
  const body = (library, witness) => {
    Object.defineProperty(process, "platform", { value: "darwin" });
    const { Credentials, CredentialError, isPrivileged, ...calls } = {
      ...witness.throwing(library),
      ...witness.variables,
      ids: () => witness.ids.euid,
    };
    const codes = [Credentials.current, ...Object.values(calls)].map(
      (call) => witness.attempt(() => call("app", () => {})).code,
    );
    return [[...new Set(codes)], codes.length > 30, isPrivileged()];
  };
  const { stdout } = await exec([stage("bun"), script(body)]);
  expect(JSON.parse(stdout).result).toEqual([["ERR_UNSUPPORTED"], true, process.getuid() === 0]);
});

rootTest("without privilege, reading makes no call that systemd's ~@privileged forbids", async () => {
  const read = (library, witness) => {
    witness.forbidPrivilegedCalls();
    return [
      library.isPrivileged(),
      witness.flat(library.Credentials.current()),
      witness.ids.fsgid,
      library.currentCapabilities().permitted.length,
    ];
  };
  const ids = { uid: all(1000), gid: all(1000), groups: [] };
  expect(await run(starts.user(), read)).toEqual([false, ids, 1000, 0]);
  const ambient = starts.holding(1000, "net_bind_service");
  expect(await run(ambient, read)).toEqual([true, ids, 1000, 1]);
});

rootTest("a filesystem ID is read right without privilege, and behind a filter", async () => {
  const bare = (library, witness) => {
    witness.syscall("setresuid", 5, 5, 5);
    witness.syscall("setfsuid", 0);
    witness.syscall("capset", Uint32Array.of(0x20080522, 0), new Uint32Array(6));
    return [library.Credentials.current().uid.fs, library.isPrivileged()];
  };
  const filtered = (library, witness) => {
    witness.syscall("setfsuid", 7);
    witness.sabotage("setfsuid", 38);
    return library.Credentials.current().uid.fs;
  };
  expect(await run(starts.noFixup, bare)).toEqual([0, true]);
  expect(await run(starts.root, filtered)).toBe(7);
});

rootTest("a refused question about one capability is an error, not a no", async () => {
  const body = (library, witness) =>
    witness.sabotage("prctl", 1, { args: [23, 7] }) ?? witness.attempt(library.currentCapabilities).code;
  expect(await run(starts.root, body)).toBe("EPERM");
});
