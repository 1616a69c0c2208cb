// In a user namespace, an ID that isn't mapped reads as nobody's. So real files are the witness here.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { join } from "node:path";
import { rootTest, run } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

/** Runs `call`, and tells which of the host's files any thread can read before and after. */
function attempt(start, call, options) {
  const path = folder({ root: "", group: "" });
  chmodSync(join(path, "root"), 0o600);
  chownSync(join(path, "group"), 1, 4242);
  chmodSync(join(path, "group"), 0o040);
  const body = `async (library, witness, path) => {
    const inWorker = await witness.worker();
    const list = (_, witness, path) => ["root", "group"].filter((name) => witness.attempt(() => witness.fs.readFileSync(path + "/" + name)).code === "ok");
    const readable = async () => [...new Set([...list(library, witness, path), ...(await inWorker(list, path))])];
    const before = await readable();
    const error = await witness.attempt(() => (${call})(library, witness, inWorker));
    return { before, error, after: await readable(), privileged: library.isPrivileged() };
  }`;
  return run(start, body, path, options);
}

const drop = (library) => library.dropPrivileges("nobody", { exitOnFailure: false });
const ok = { code: "ok" };

for (const flags of [[], ["--no-ffi-cc"]]) {
  rootTest(`a drop to nobody gives up a host group, and can be repeated ${flags}`, async () => {
    const twice = (library) => library.dropPrivileges("nobody") && library.dropPrivileges("nobody");
    expect(await attempt(starts.keepGroups(), twice, { flags })).toEqual({
      before: ["group"],
      error: ok,
      after: [],
      privileged: false,
    });
  });
}

for (const call of [
  drop,
  (library) => library.dropPrivileges("nobody") && library.dropPrivileges("nobody"),
  (library) => library.dropUidPerm(65534),
  (library) => library.setUserIds({ real: 65534, effective: 65534, saved: 65534 }),
  (library) => library.setFsUid(65534),
]) {
  rootTest(`the host's root is left by ${call}`, async () => {
    expect(await attempt(starts.hostRoot(), call)).toMatchObject({ before: ["root"], error: ok, after: [] });
  });
}

rootTest("setGroups replaces a host group with nogroup", async () => {
  expect(await attempt(starts.keepGroups(), (library) => library.setGroups([65534]))).toMatchObject({
    error: ok,
    after: [],
  });
});

for (const call of [
  (library) =>
    library.dropPrivileges("nobody", { groups: "keep" }) &&
    library.dropPrivileges("nobody", { groups: "keep" }),
  (library) => library.dropPrivileges(library.resolveIdentity("5:5", { groups: "keep" })),
  (library) => library.withUser("nobody", () => {}, { groups: "keep" }),
  (library) => library.withFilesystemUser("nobody", () => {}, { groups: "keep" }),
  (library) => library.withoutPrivileges(() => {}),
  (library) => library.dropUidTemp(65534) && library.restoreUid(),
]) {
  rootTest(`a host group stays through ${call}`.replace(/\s+/g, " "), async () => {
    expect(await attempt(starts.keepGroups(), call)).toMatchObject({ error: ok, after: ["group"] });
  });
}

for (const [name, start, calls] of [
  ["a host group", starts.keepGroups, []],
  [
    "the host's root",
    starts.hostRoot,
    [
      (library) => library.dropUidTemp(65534),
      (library) => library.dropGidTemp(5),
      (library) => library.actAs("5:5", { groups: "keep" }),
    ],
  ],
]) {
  for (const call of [
    (library) => library.actAs("nobody"),
    (library) => library.actAs("5:5"),
    (library) => library.withFilesystemUser("nobody", () => {}),
    ...calls,
  ]) {
    rootTest(`${name} couldn't be restored after ${call}`, async () => {
      const { before, error, after } = await attempt(start(), call);
      expect(error).toMatchObject({
        code: "ERR_UNSUPPORTED",
        rolledBack: true,
        message: expect.stringMatching(/no way back.*user namespace/),
      });
      expect([after, after.length]).toEqual([before, 1]);
    });
  }
}

rootTest("a scope for nobody doesn't share one that kept a host group", async () => {
  const call = (library) => library.actAs("nobody", { groups: "keep" }) && library.actAs("nobody");
  expect((await attempt(starts.keepGroups(), call)).error.code).toBe("ERR_SCOPE_CONFLICT");
});

rootTest("an ID that is left out stays unmapped, and can't be restored", async () => {
  expect(await attempt(starts.hostRoot(), (library) => library.setUserIds({ real: 5 }))).toMatchObject({
    error: ok,
    after: ["root"],
  });
  const restore = (library) => library.setUserIds({ effective: 5 }) && library.restoreUid();
  expect((await attempt(starts.hostRoot(), restore)).error.code).toBe("ERR_UNSUPPORTED");
});

for (const [name, start, message] of [
  ["no map", () => [...starts.extraGroups, "unshare", "-U"], /user namespace/],
  ["no map and no groups", () => [...starts.root, "unshare", "-U"], /user namespace/],
  ["no capability", () => starts.hostRoot(""), /CAP_SETGID/],
  [
    "setgroups denied",
    () => ["setpriv", "--groups=4242", "unshare", "--map-user=65534", "--map-group=65534"],
    /denies setgroups/,
  ],
]) {
  rootTest(`the host's root can't drop to nobody with ${name}`, async () => {
    const { error, after } = await attempt(start(), drop);
    expect(error).toMatchObject({ code: expect.stringMatching(/EPERM|EINVAL/), rolledBack: true });
    expect([error.message, after]).toEqual([
      expect.stringMatching(message),
      expect.arrayContaining(["root"]),
    ]);
  });
}

rootTest("without privilege, the kernel tells the real nobody from the host's root", async () => {
  const keep = (library) => library.dropPrivileges("nobody", { groups: "keep", exitOnFailure: false });
  expect(await attempt(starts.hostRoot(""), keep)).toMatchObject({
    error: { code: "EPERM" },
    privileged: true,
  });
  for (const call of [drop, keep]) {
    const start = [...starts.podman(), ...starts.user(65534)];
    expect(await attempt(start, call)).toMatchObject({ error: ok, privileged: false });
  }
});

rootTest("a host group that is lost on the way is not reported as rolled back", async () => {
  const call = (library, witness) =>
    witness.sabotage("setresuid", 1) ?? library.dropPrivileges("nobody", { exitOnFailure: false });
  expect((await attempt(starts.keepGroups(), call)).error).toMatchObject({
    code: "EPERM",
    rolledBack: false,
  });
});

rootTest("a thread that keeps a host group fails the call, although it reads as nogroup", async () => {
  const filtered = async (library, _, inWorker) => {
    await inWorker((_, witness) => witness.sabotage("setgroups", 13, { everyThread: false }));
    library.setGroups([65534]);
  };
  const foreign = (library, witness) => witness.startForeignThread().then(() => library.setGroups([65534]));
  expect((await attempt(starts.keepGroups(), filtered)).error).toMatchObject({
    code: "EACCES",
    rolledBack: false,
  });
  expect((await attempt(starts.keepGroups(), foreign)).error).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    rolledBack: false,
  });
});

rootTest("the overflow ID has its usual value where /proc/sys is hidden", async () => {
  const start = [...starts.inside("-m", "mount -t tmpfs none /proc/sys/kernel"), ...starts.keepGroups()];
  expect(await attempt(start, drop)).toMatchObject({ error: ok, after: [] });
});

for (const [name, start, owner, expected] of [
  ["an owner who is nobody", starts.podman, "165534:165534", { status: 0, pass: 38 }],
  ["root's checkout and a host group", starts.keepGroups, "100000:100000", { status: 0, pass: 38 }],
  ["a user's checkout and a host group", starts.keepGroups, "165534:165534", /no way back.*group/],
  ["an owner who isn't mapped", starts.podman, "4321:77", /doesn't map the owner/],
  ["the host's root", starts.hostRoot, "165534:165534", /no way back.*uid/],
]) {
  rootTest(`the preload, with ${name}`, async () => {
    const result = await bunTest(start(), project("ordinary", { owner }), [], { HOME: "." });
    const stopped = {
      status: 1,
      pass: 0,
      output: expect.stringMatching(expected instanceof RegExp ? expected : ""),
    };
    expect(result).toMatchObject(expected instanceof RegExp ? stopped : expected);
  });
}

rootTest(
  "a host group can't be inherited, and the host's root can't just drop its capabilities",
  async () => {
    const inherit = (library) =>
      library.dropPrivileges("nobody", { addGroups: "inherited", exitOnFailure: false });
    expect((await attempt(starts.keepGroups(), inherit)).error).toMatchObject({
      code: "ERR_UNSUPPORTED",
      message: expect.stringContaining('"keep"'),
    });
    expect(
      (await attempt(starts.hostRoot(), (library) => library.dropCapabilities({ exitOnFailure: false })))
        .error.code,
    ).toBe("ERR_UNSUPPORTED");
  },
);
