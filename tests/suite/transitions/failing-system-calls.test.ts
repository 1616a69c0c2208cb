// A seccomp filter makes the kernel fail one call, or report success without making it.
import { expect } from "bun:test";
import { rootTest, run, runThrowing } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const full = (library) =>
  library.dropPrivileges("5:5", {
    keepCapabilities: ["CAP_CHOWN"],
    inheritCapabilities: true,
    clearBoundingSet: true,
    noNewPrivs: true,
    dumpable: true,
  });
const drop = (library) => library.dropPrivileges("5:5");
const scope = (library) => library.withUser("5:5", () => {});
const bare = (library) => library.withoutPrivileges(() => {});
const files = (library) => library.withFilesystemUser("5:5", () => {});
const jail = (library, chroot) => library.dropPrivileges("5:5", { chroot });

function body(call, fault, where = "all") {
  return `async (library, witness, path) => {
    ${where === "all" ? `witness.sabotage(...${fault})` : `await (await witness.worker())((_, witness) => witness.sabotage(...${fault}))`};
    return { ...witness.around(() => (${call})(library, path)), caller: witness.caller() };
  }`;
}

function expectHonest({ error, before, after, caller }) {
  expect(caller).toMatchObject(error.credentials);
  expect(error.rolledBack).toBe(Bun.deepEquals(before, after));
}

const { root, noFixup } = starts;
for (const [name, start, call, syscall, ...args] of [
  ["a drop", root, drop, "setgroups"],
  ["a drop", root, drop, "setresgid"],
  ["a drop", root, drop, "setresuid"],
  ["a drop", noFixup, drop, "capset"],
  ["a drop's bounding set", root, full, "prctl", 24],
  ["a drop's KEEPCAPS on", root, full, "prctl", 8, 1],
  ["a drop's KEEPCAPS off", root, full, "prctl", 8, 0],
  ["a drop's ambient set", root, full, "prctl", 47],
  ["a drop's no_new_privs", root, full, "prctl", 38],
  ["a drop's dumpable flag", root, full, "prctl", 4],
  ["a drop's parent-death signal", [...root, "--pdeathsig", "TERM"], drop, "prctl", 1],
  ["a drop's parent-death signal", root, drop, "prctl", 2],
  ["the real gid alone", root, (library) => library.setGroupIds({ real: 5 }), "setresgid"],
  ["the saved uid alone", root, (library) => library.setUserIds({ saved: 5 }), "setresuid"],
  ["the inheritable set alone", starts.inheritable, drop, "capset"],
  ["entering a scope", root, scope, "setresuid", 5],
  ["entering a scope", root, scope, "setgroups", 1],
  ["leaving a scope", root, scope, "setresgid", 0],
  ["withoutPrivileges", root, bare, "prctl", 28],
  ["withoutPrivileges", root, bare, "capset"],
  ["withFilesystemUser", root, files, "setgroups", 1],
  ["leaving withFilesystemUser", root, files, "setgroups", 0],
  ["withFilesystemUser", noFixup, files, "capset"],
]) {
  for (const errno of [0, 13]) {
    rootTest(`${name}: ${syscall} ${errno ? "fails" : "does nothing"}`, async () => {
      const seen = await runThrowing(start, body(call, JSON.stringify([syscall, errno, { args }])));
      // Without KEEPCAPS, it is the capset afterwards that is refused.
      const lie = name.endsWith("KEEPCAPS on") ? "EPERM" : "ERR_VERIFICATION_FAILED";
      expect(seen.error.code).toBe(errno ? "EACCES" : lie);
      expectHonest(seen);
    });
  }
}

for (const [name, start, call, syscall, errno, code, ...args] of [
  ["a drop", root, drop, "setresgid", 0, "ERR_VERIFICATION_FAILED", 5],
  ["setFsGid", root, (library) => library.setFsGid(5), "setfsgid", 0, "ERR_VERIFICATION_FAILED", 5],
  ["a scope", root, scope, "setresuid", 13, "EACCES", 5],
  ["withoutPrivileges", root, bare, "prctl", 0, "ERR_VERIFICATION_FAILED", 28],
]) {
  rootTest(`${name}: ${syscall} ${errno ? "fails" : "does nothing"} on one other thread`, async () => {
    const seen = await runThrowing(
      start,
      body(call, JSON.stringify([syscall, errno, { args, everyThread: false }]), "worker"),
    );
    expect(seen.error.code).toBe(code);
    // A thread that the Worker starts inherits its filter.
    expect(seen.error.message).toMatch(/thread \d+ \("[\w ]+"\)/);
    expectHonest(seen);
  });
}

rootTest("a thread that silently fails to regain a capability doesn't make libc abort", async () => {
  const error = await runThrowing([...noFixup, "--no-new-privs"], async (library, witness) => {
    const inWorker = await witness.worker();
    library.dropUidTemp(7);
    await inWorker((_, witness) => witness.sabotage("capset", 0, { everyThread: false }));
    return witness.attempt(() => library.dropPrivileges("5:5"));
  });
  expect(error).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    message: expect.stringContaining("other privileges"),
  });
});

rootTest("setfsuid and setfsgid that do nothing are refusals", async () => {
  for (const [syscall, call] of [
    ["setfsuid", files],
    ["setfsgid", files],
    ["setfsuid", (library) => library.setFsUid(5)],
  ]) {
    const seen = await run(root, body(call, JSON.stringify([syscall, 0, { args: [5] }])));
    expect(seen.error).toMatchObject({ code: "EPERM", syscall, rolledBack: true });
    expectHonest(seen);
  }
});

rootTest("a thread that starts in withFilesystemUser and can't be restored is reported", async () => {
  const error = await run(root, (library, witness) =>
    witness.attempt(() => library.withFilesystemUser("5:5", witness.native().stubborn)),
  );
  expect(error).toMatchObject({ code: "ERR_VERIFICATION_FAILED", rolledBack: false });
});

rootTest("a drop throws if the kernel would let an old uid back", async () => {
  for (const call of [drop, (library) => library.dropUidPerm(5)]) {
    const { error } = await runThrowing(
      root,
      body(call, JSON.stringify(["setresuid", 0, { args: [0xffffffff] }])),
    );
    expect(error.code).toBe("ERR_VERIFICATION_FAILED");
    expect(error.message).toContain("way back to uid 0");
  }
});

rootTest("the effective gid alone is checked, and the permitted set alone", async () => {
  const effective = (library, witness) => {
    library.setFsGid(5);
    witness.sabotage("setresgid", 0);
    return witness.attempt(() => library.setGroupIds({ effective: 5 })).code;
  };
  const permitted = (library, witness) => {
    library.dropUidTemp(5);
    witness.sabotage("capset", 0);
    return witness.attempt(() => library.dropUidPerm(5)).message;
  };
  expect(await run(root, effective)).toBe("ERR_VERIFICATION_FAILED");
  expect(await runThrowing([...noFixup, "--no-new-privs"], permitted)).toContain("in its permitted set");
});

rootTest("a /proc that doesn't count the threads is refused before any change", async () => {
  const seen = await run(starts.inside("-m", ""), (library, witness) => {
    // A sandbox's /proc may give the folder the link count of an empty one.
    const fake = `${import.meta.dir}/task`;
    witness.fs.mkdirSync(fake);
    witness.fs.mkdirSync(`${fake}-caller`);
    witness.fs.writeFileSync(`${fake}-caller/status`, witness.fs.readFileSync("/proc/self/status"));
    witness.fs.symlinkSync(`${fake}-caller`, `${fake}/${process.pid}`);
    Bun.spawnSync(["mount", "--bind", fake, `/proc/${process.pid}/task`]);
    return [witness.attempt(() => library.setGroupIds({ real: 5 })).code, process.getgid()];
  });
  expect(seen).toEqual(["ERR_UNSUPPORTED", 0]);
});

rootTest("a list of threads that isn't whole proves nothing", async () => {
  const codes = await run(root, (library, witness) => {
    witness.sabotage("getdents64", 0);
    witness.sabotage("setresgid", 0);
    return [() => library.setGroupIds({ real: 5 }), library.inspectThreads].map(
      (call) => witness.attempt(call).code,
    );
  });
  expect(codes).toEqual(["ERR_VERIFICATION_FAILED", "ERR_VERIFICATION_FAILED"]);
});

for (const [syscall, errno, code, rolledBack] of [
  ["chroot", 13, "EACCES", true],
  ["chroot", 0, "ERR_VERIFICATION_FAILED", false],
  ["chdir", 13, "EACCES", false],
  ["chdir", 0, "ERR_VERIFICATION_FAILED", false],
]) {
  rootTest(`a jail: ${syscall} ${errno ? "fails" : "does nothing"}`, async () => {
    const source = `(library, witness, path) => { witness.sabotage("${syscall}", ${errno}); return witness.attempt(() => (${jail})(library, path)); }`;
    expect(await runThrowing(root, source, folder())).toMatchObject({ code, rolledBack });
  });
}

rootTest("securebits that change on the calling thread during a transition are noticed", async () => {
  const error = await run(root, (library, witness) => {
    const { from } = Buffer;
    // This stands for native code, and runs at each path that the read-back opens.
    Buffer.from = (...args) => {
      if (process.getgid() === 5) witness.syscall("prctl", 8, 1);
      return from(...args);
    };
    return witness.attempt(() => library.setGroupIds({ real: 5 }));
  });
  expect(error).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    message: expect.stringContaining("securebits 16 instead of 0"),
  });
});

rootTest("an error's code has the form of an errno name, whatever the number", async () => {
  for (const [errno, code] of [
    [122, "EDQUOT"],
    [200, "EUNKNOWN"],
  ]) {
    const { error } = await runThrowing(root, body(drop, JSON.stringify(["setresgid", errno])));
    expect(error).toMatchObject({ code, errno });
  }
});

rootTest("under no_setuid_fixup, a drop that fails after the last uid change is rolled back", async () => {
  const seen = await runThrowing(starts.noFixup, (library, witness) => {
    witness.sabotage("capset", 1);
    return witness.around(() => library.dropPrivileges("5:5"));
  });
  expect(seen.error).toMatchObject({ syscall: "capset", rolledBack: true });
  expect(seen.after).toEqual(seen.before);
});
