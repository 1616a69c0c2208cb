// Every function refuses a bad argument before anything changes.
import { expect } from "bun:test";
import { anyTest, ordinary, rootTest, run, runThrowing } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

function tryBadValues(library, witness) {
  const numbers = [
    -1,
    -4294967296,
    1.5,
    Number.NaN,
    Number.POSITIVE_INFINITY,
    4294967295,
    4294967296,
    2 ** 53,
  ];
  const strings = [
    "",
    " \r",
    "4294967295",
    "4294967296",
    "9".repeat(400),
    "root\0",
    "a\0b",
    ":",
    ":5",
    "a:b:c",
  ];
  const values = [...numbers, ...strings, undefined, null, true, 5n, [], [5], {}, () => 5, Symbol("five")];
  const { ids, ...variables } = witness.variables;
  const takers = {
    ...Object.fromEntries(Object.entries(variables).filter(([name]) => name.startsWith("set"))),
    ...Object.fromEntries(Object.keys(ids).map((name) => [name, (value) => Reflect.set(ids, name, value)])),
    ...Object.fromEntries(
      Object.entries(library).filter(([name]) =>
        /^(drop(?!Capabilities)|setFs|lookup|resolve|actAs|restAs)/.test(name),
      ),
    ),
    withUser: (value) => library.withUser(value, () => {}),
    withFilesystemUser: (value) => library.withFilesystemUser(value, () => {}),
    spawnAs: (value) => library.spawnAs(value, ["true"]),
    chownTree: (value) => library.chownTree(import.meta.dir, value),
    addGroups: (value) => library.dropPrivileges("5:5", { addGroups: [value] }),
    setUserIds: (value) => library.setUserIds({ real: 5, saved: value }),
    setGroupIds: (value) => library.setGroupIds({ effective: value }),
    setGroups: (value) => library.setGroups([5, value]),
    groups: (value) => library.dropPrivileges("5:5", { groups: [value] }),
    group: (value) => library.dropPrivileges(5, { group: value ?? null }),
    uid: (value) => library.dropPrivileges({ uid: value, gid: 5, groups: [] }),
    gid: (value) => library.dropPrivileges({ uid: 5, gid: value, groups: [] }),
    members: (value) => library.dropPrivileges({ uid: 5, gid: 5, groups: [value] }),
  };
  const before = witness.everything();
  const accepted = Object.entries(takers).flatMap(([name, take]) =>
    values.flatMap((value) => {
      const { code } = witness.attempt(() => take(value));
      return code === "ERR_INVALID_ARGUMENT" ? [] : [`${name}(${Bun.inspect(value)}): ${code}`];
    }),
  );
  return { accepted, takers: Object.keys(takers).length, before, after: witness.everything() };
}

anyTest("no bad ID or name gets past any function", async () => {
  const { accepted, takers, before, after } = await runThrowing([], tryBadValues);
  expect(accepted).toEqual([]);
  expect(takers).toBe(39);
  expect(after).toEqual(before);
});

for (const [call, message] of [
  [(library) => library.dropPrivileges("5:5", { noNewPriv: true }), /"noNewPriv".*noNewPrivs/],
  [(library) => library.dropPrivileges("5:5", { noNewPrivs: "false" }), /true or false/],
  [(library) => library.dropPrivileges("5:5", { groups: "web" }), /Pass an array/],
  [(library) => library.dropPrivileges("5:5", { group: 6 }), /names another/],
  [(library) => library.dropPrivileges("5:5", { chroot: "" }), /path of a directory/],
  [(library) => library.dropPrivileges("5:5", { chroot: "/\0/jail" }), /path of a directory/],
  [(library) => library.dropPrivileges("5:5", { keepCapabilities: "CAP_CHOWN" }), /Pass an array/],
  [
    (library) => library.dropPrivileges("5:5", { keepCapabilities: ["net_bind_service"] }),
    /such as "CAP_NET_BIND_SERVICE"/,
  ],
  [(library) => library.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETUID"] }), /undo the drop/],
  [(library) => library.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETGID"] }), /undo the drop/],
  [(library) => library.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETPCAP"] }), /undo the drop/],
  [(library) => library.dropPrivileges("root"), /uid 0/],
  [(library) => library.dropPrivileges("0:5"), /uid 0/],
  [(library) => library.dropPrivileges("5:5", { addGroups: "inherit" }), /array, or "inherited"/],
  [(library) => library.restAs("root"), /uid 0/],
  [(library) => library.restAs("5:5", { noNewPrivs: true }), /"noNewPrivs".*exitOnFailure/],
  [(library) => library.restAs("5:5", { env: "no" }), /true or false/],
  [(library) => library.dropCapabilities({ chroot: "/" }), /"chroot".*keepCapabilities/],
  [(library) => library.dropCapabilities({ keepCapabilities: ["CAP_SETUID"] }), /undo the drop/],
  [(library) => library.chownTree("", "5:5"), /is it set/],
  [(library) => library.chownTree(undefined, "5:5"), /is it set/],
  [(library) => library.chownTree(import.meta.dir, "5:5", { groups: [] }), /"groups".*group/],
  [(library) => library.dropUidPerm("5:5"), /changes no group/],
  [(library) => library.dropUidPerm(5, { noNewPrivs: true }), /"noNewPrivs".*exitOnFailure/],
  [(library) => library.setUserIds({ efective: 5 }), /"efective".*effective/],
  [(library) => library.setGroups(new Array(2)), /undefined/],
  [(library) => library.actAs("5:5", { env: false }), /"env"/],
  [(library) => library.withUser("5:5"), /Pass a function/],
  [(library) => library.withoutPrivileges(function* () {}), /generator/],
]) {
  anyTest(`refused: ${`${call}`.replace(/\s+/g, " ")}`, async () => {
    const { error, before, after } = await runThrowing(
      [],
      `(library, witness) => witness.around(() => (${call})(library))`,
    );
    expect(error).toMatchObject({ name: "CredentialError", code: "ERR_INVALID_ARGUMENT" });
    expect(error.message).toMatch(message);
    expect(after).toEqual(before);
  });
}

// These can't also say exitOnFailure: false, so with privilege they would end the process.
for (const [call, message] of [
  ['dropPrivileges("5:5", "web")', /Pass an object/],
  ['dropPrivileges("5:5", null)', /Pass an object/],
  ['dropPrivileges("5:5", new Map([["noNewPrivs", true]]))', /Pass an object/],
  ['dropCapabilities("app")', /Pass an object/],
  ["dropUidPerm(5, false)", /Pass an object/],
  ['dropUidPerm(5, { exitOnFailure: "false" })', /true or false/],
]) {
  anyTest(`refused: ${call}`, async () => {
    const error = await run(ordinary, `(library, witness) => witness.attempt(() => library.${call})`);
    expect(error).toMatchObject({ code: "ERR_INVALID_ARGUMENT", message: expect.stringMatching(message) });
  });
}

rootTest("strings that only look like numbers are names", async () => {
  const codes = await runThrowing(starts.root, (library, witness) =>
    ["-1", "+5", "1e3", "0x10", "5.0"].map((user) => witness.attempt(() => library.dropUidPerm(user)).code),
  );
  expect(codes).toEqual(Array(5).fill("ERR_UNKNOWN_USER"));
});
