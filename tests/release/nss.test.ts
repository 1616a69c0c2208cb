// Lookups through other NSS modules than libc's own: libnss-extrausers, and systemd's from PLATFORMS.
import { expect } from "bun:test";
import { bare, exec, rootTest, run, runThrowing } from "../support/harness.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

rootTest("an account that only libnss-extrausers knows", async () => {
  const extra = folder({
    passwd: "remote:x:5000:5000::/srv:/bin/sh\n",
    group: "remote:x:5000:\nteam:x:5001:remote\n",
  });
  const start = (sources) => [
    ...starts.accounts({ nsswitch: `passwd: ${sources}\ngroup: ${sources}\n` }),
    ...starts.inside("-m", `mount --bind ${extra} /var/lib/extrausers`),
  ];
  const body = (library, witness) => [
    witness.attempt(() => library.dropPrivileges("remote")).code,
    witness.states(),
  ];
  expect(await run(start("files extrausers"), body)).toMatchObject(["ok", [bare(5000, 5000, [5000, 5001])]]);
  expect((await runThrowing(start("files"), body))[0]).toBe("ERR_UNKNOWN_USER");
});

const LONG = 4 << 20;
const withSystemd = (files) => [
  ...starts.accounts({ nsswitch: "passwd: files systemd\ngroup: files systemd\n", ...files }),
  ...["env", `LD_LIBRARY_PATH=${process.env.PLATFORMS}/unpacked/usr/lib/x86_64-linux-gnu`],
];

rootTest("systemd's module aborts at a name of 4 MiB, which in every call is just no one's", async () => {
  const raw = `const { getpwnam } = require("bun:ffi").dlopen("libc.so.6", { getpwnam: { args: ["ptr"] } }).symbols;
    getpwnam(Buffer.from("a".repeat(${LONG}) + "\\0"));`;
  const env = { BUN_ENABLE_CRASH_REPORTING: "0" };
  const direct = await exec([...withSystemd(), "prlimit", "--core=0", "bun", "-e", raw], { env });
  expect(direct.stderr).toMatch(/Assertion .* Aborting/);

  const body = (library, witness, length) => {
    const [name, before] = ["a".repeat(length), witness.states()];
    const codes = (...calls) => [...new Set(calls.map((call) => witness.attempt(call).code))];
    return {
      found: [library.lookupUser(name) ?? null, library.lookupGroup(name) ?? null],
      users: codes(
        ...["resolveIdentity", "dropPrivileges", "dropUidPerm", "dropUidTemp", "setFsUid", "actAs"].map(
          (call) => () => library[call](name),
        ),
        () => library.withFilesystemUser(name, () => {}),
        () => library.chownTree("missing", name),
      ),
      groups: codes(
        ...["dropGidPerm", "setFsGid"].map((call) => () => library[call](name)),
        () => library.setGroups([name]),
        () => library.dropPrivileges(`app:${name}`),
        () => library.dropPrivileges("app", { addGroups: [name] }),
      ),
      isSame: Bun.deepEquals(before, witness.states()),
    };
  };
  expect(await runThrowing(withSystemd(), body, LONG)).toEqual({
    found: [null, null],
    users: ["ERR_UNKNOWN_USER"],
    groups: ["ERR_UNKNOWN_GROUP"],
    isSame: true,
  });
});

rootTest("the limit is 64 KiB, in bytes, and holds for a name that comes from an account", async () => {
  const names = ["é".repeat(32768), `${"é".repeat(32768)}a`, "a".repeat(LONG)];
  const passwd = names.map((name, at) => `${name}:x:${3000 + at}:3000::/:\n`).join("");
  const body = (library) => [
    ["", "a"].map((more) => library.lookupUser("é".repeat(32768) + more)?.uid ?? null),
    [3000, 3001, 3002].map((uid) => library.resolveIdentity(uid).groups),
  ];
  expect(await run(withSystemd({ passwd, group: `team:x:4000:${names}\n` }), body)).toEqual([
    [3000, null],
    [[3000, 4000], [3000], [3000]],
  ]);
});
