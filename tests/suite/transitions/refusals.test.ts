// What can be seen to fail is refused, with its cause and cure, before any change.
import { expect } from "bun:test";
import { exec, rootTest, run, runThrowing } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

const drop = (library) => library.dropPrivileges("2000:2000");
const keep = (library) => library.dropPrivileges("2000:2000", { keepCapabilities: ["CAP_NET_BIND_SERVICE"] });

for (const { name, start, prepare = () => {}, call = drop, flags, message, ...expected } of [
  {
    name: "no CAP_SETGID",
    start: starts.without("setgid"),
    code: "EPERM",
    errno: 1,
    syscall: "setgroups",
    message:
      /^Cannot switch to uid 2000: setgroups failed with EPERM. The process is root but lacks CAP_SETGID. In Docker, add --cap-add SETGID.$/,
  },
  {
    name: "no CAP_SETUID",
    start: starts.without("setuid"),
    code: "EPERM",
    syscall: "setresuid",
    message: /lacks CAP_SETUID.*--cap-add SETUID/,
  },
  {
    name: "a uid refused after the groups were changed",
    start: starts.extraGroups,
    prepare: (_, witness) => witness.sabotage("setresuid", 1),
    code: "EPERM",
    syscall: "setresuid",
    message: /setresuid failed with EPERM.*seccomp/,
  },
  {
    name: "an unmapped uid",
    start: starts.rootless,
    call: (library) => library.dropUidPerm(2000),
    code: "EINVAL",
    message: /doesn't map uid 2000.*subuid/,
  },
  {
    name: "an unmapped gid",
    start: starts.rootless,
    call: (library) => library.dropPrivileges("5:6", { groups: "keep" }),
    code: "EINVAL",
    message: /doesn't map gid 6.*subgid/,
  },
  {
    name: "setgroups in a rootless container",
    start: [
      "setpriv",
      "--reuid=1000",
      "--regid=1000",
      "--groups=27",
      "unshare",
      "--map-current-user",
      "--keep-caps",
    ],
    call: (library) => library.dropPrivileges("1000:1000"),
    code: "EPERM",
    message: /denies setgroups.*groups: "keep"/,
  },
  {
    name: "already another user",
    start: starts.user(),
    code: "EPERM",
    message: /already runs as uid 1000.*Start it as root/,
  },
  {
    name: "already that user, with a pod's fsGroup",
    start: ["setpriv", "--reuid=2000", "--regid=2000", "--groups=3000"],
    code: "EPERM",
    message: /^(?!.*as root).*already runs as uid 2000.*groups: "keep"/,
  },
  {
    name: "a rootless container that maps one ID",
    start: ["setpriv", "--reuid=1000", "--regid=1000", "--groups=27", "unshare", "-Ur"],
    call: (library) => library.dropPrivileges("2000:2000"),
    code: "EPERM",
    message: /^(?!.*"keep").*doesn't map/,
  },
  {
    name: "the gid after the uid",
    start: starts.root,
    prepare: (library) => library.dropUidPerm(5),
    call: (library) => library.dropGidPerm(5),
    code: "EPERM",
    message: /gids before the uid/,
  },
  {
    name: "the gid after a temporary drop",
    start: starts.root,
    prepare: (library) => library.dropUidTemp(5),
    call: (library) => library.dropGidTemp(5),
    code: "EPERM",
    message: /restoreUid\(\)/,
  },
  {
    name: "setFsUid",
    start: starts.user(),
    call: (library) => library.setFsUid(5),
    code: "EPERM",
    syscall: "setfsuid",
    message: /CAP_SETUID/,
  },
  {
    name: "setFsGid",
    start: starts.without("setgid"),
    call: (library) => library.setFsGid(5),
    code: "EPERM",
    syscall: "setfsgid",
    message: /CAP_SETGID/,
  },
  {
    name: "an unmapped filesystem uid",
    start: starts.rootless,
    call: (library) => library.setFsUid(5),
    code: "EPERM",
    message: /doesn't map uid 5/,
  },
  {
    name: "withFilesystemUser",
    start: starts.without("setuid"),
    call: (library) => library.withFilesystemUser("5:5", () => {}),
    code: "EPERM",
    message: /CAP_SETUID/,
  },
  {
    name: "withoutPrivileges as root without CAP_SETPCAP",
    start: starts.without("setpcap"),
    call: (library) => library.withoutPrivileges(() => {}),
    code: "EPERM",
    message: /--cap-add SETPCAP/,
  },
  {
    name: "a scope for uid 0 from another user",
    start: starts.ambient("setpcap"),
    call: (library) => library.actAs("0:0"),
    code: "ERR_UNSUPPORTED",
    message: /way back from uid 0/,
  },
  {
    name: "a scope with no way back",
    start: starts.root,
    prepare: (library) => [library.setGroupIds({ real: 7, effective: 8, saved: 8 }), library.dropUidPerm(5)],
    call: (library) => library.actAs("5:8", { groups: "keep" }),
    code: "ERR_UNSUPPORTED",
    message: /no way back: setresgid/,
  },
  {
    name: "keeping what isn't held",
    start: starts.without("net_bind_service"),
    call: keep,
    code: "EPERM",
    message: /doesn't hold CAP_NET_BIND_SERVICE.*--cap-add/,
  },
  {
    name: "keeping with KEEPCAPS locked",
    start: [...starts.root, "--securebits", "+keep_caps_locked"],
    call: keep,
    code: "EPERM",
    message: /locked/,
  },
  {
    name: "clearBoundingSet without CAP_SETPCAP",
    start: starts.without("setpcap"),
    call: (library) => library.dropPrivileges("5:5", { clearBoundingSet: true }),
    code: "EPERM",
    message: /--cap-add SETPCAP/,
  },
  {
    name: "chroot without CAP_SYS_CHROOT",
    start: starts.without("sys_chroot"),
    call: (library) => library.dropPrivileges("5:5", { chroot: "/tmp" }),
    code: "EPERM",
    message: /--cap-add SYS_CHROOT/,
  },
  {
    name: "chroot when a later step would fail",
    start: starts.without("setuid"),
    call: (library) => library.dropPrivileges("5:5", { chroot: "/tmp", clearBoundingSet: true }),
    code: "EPERM",
    message: /CAP_SETUID/,
  },
  {
    name: "a jail that isn't there",
    start: starts.root,
    call: (library) => library.dropPrivileges("5:5", { chroot: "/no/jail" }),
    code: "ENOENT",
    message: /"\/no\/jail".*Create it/,
  },
  {
    name: "a jail that is a file",
    start: starts.root,
    call: (library) => library.dropPrivileges("5:5", { chroot: "/dev/null" }),
    code: "ENOTDIR",
    message: /has to be a directory/,
  },
  {
    name: "--no-ffi-cc with kept capabilities",
    start: starts.root,
    flags: ["--no-ffi-cc"],
    call: keep,
    code: "ERR_UNSUPPORTED",
    message: /without --no-ffi-cc/,
  },
  {
    name: "--no-ffi-cc under no_setuid_fixup, before the chroot",
    call: (library) => library.dropPrivileges("5:5", { chroot: "/tmp" }),
    start: starts.noFixup,
    flags: ["--no-ffi-cc"],
    code: "ERR_UNSUPPORTED",
    message: /without --no-ffi-cc/,
  },
  {
    name: "--no-ffi-cc with withFilesystemUser",
    start: starts.root,
    flags: ["--no-ffi-cc"],
    call: (library) => library.withFilesystemUser("5:5", () => {}),
    code: "ERR_UNSUPPORTED",
    message: /without --no-ffi-cc/,
  },
  {
    name: "a drop inside a scope",
    start: starts.root,
    prepare: (library) => library.actAs("5:5"),
    code: "ERR_SCOPE_CONFLICT",
    message: /scope is open/,
  },
  ...[drop, (library) => library.actAs("5:5")].map((call) => ({
    name: `threads that disagree, for ${call}`,
    start: starts.root,
    call,
    prepare: async (_, witness) => (await witness.worker())((_, witness) => witness.lowerEffective(6)),
    code: "ERR_VERIFICATION_FAILED",
    message: /Worker.*no CAP_SETGID in its effective set/,
  })),
]) {
  rootTest(`refused with cause and cure, and nothing changes: ${name}`, async () => {
    const body = `async (library, witness) => { await (${prepare})(library, witness); return witness.around(() => (${call})(library)); }`;
    const { error, before, after } = await runThrowing(start, body, null, { flags });
    expect(error.message).toMatch(message);
    expect(error).toMatchObject({ name: "CredentialError", rolledBack: true, ...expected });
    expect(after).toEqual(before);
    expect(after.states[0]).toMatchObject(error.credentials);
  });
}

rootTest("in a Worker, every transition is refused", async () => {
  const { errors, before, after } = await run(starts.root, async (_, witness) => {
    const before = witness.states();
    const errors = await (await witness.worker())((library, witness) =>
      [
        (user) => library.dropPrivileges(user, { exitOnFailure: false }),
        library.actAs,
        (user) => library.withFilesystemUser(user, () => {}),
        library.restoreUid,
      ].map((call) => witness.attempt(() => call("5:5"))),
    );
    return { errors, before, after: witness.states() };
  });
  expect(errors).toMatchObject(
    Array(4).fill({ code: "ERR_UNSUPPORTED", message: expect.stringContaining("main thread") }),
  );
  expect(after).toEqual(before);
});

rootTest("without /proc, reading works and a transition is refused", async () => {
  const seen = await runThrowing(starts.inside("-m", ""), (library, witness) => {
    Bun.spawnSync(["mount", "-t", "tmpfs", "none", "/proc"]);
    const error = witness.attempt(() => library.dropPrivileges("5:5"));
    return [
      error,
      process.getuid(),
      library.Credentials.current().uid.real,
      library.currentCapabilities().effective[0],
    ];
  });
  expect(seen).toMatchObject([
    { code: "ERR_UNSUPPORTED", message: expect.stringContaining("Mount /proc") },
    0,
    0,
    "CAP_CHOWN",
  ]);
});

rootTest("without the JIT, the error names it", async () => {
  const source = 'require("bun-privileges").dropPrivileges("5:5")';
  const result = await exec(["bun", "-e", source], { env: { BUN_JSC_useJIT: "0" } });
  expect(result).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/needs the JIT.*MemoryDenyWriteExecute/),
  });
});
