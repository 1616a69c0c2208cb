import { expect } from "bun:test";
import { anyTest, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

function tryBadValues(p, w) {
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
  const { ids, ...variables } = w.variables;
  const takers = {
    ...Object.fromEntries(Object.entries(variables).filter(([name]) => name.startsWith("set"))),
    ...Object.fromEntries(Object.keys(ids).map((name) => [name, (value) => Reflect.set(ids, name, value)])),
    ...Object.fromEntries(
      Object.entries(p).filter(([name]) => /^(drop(?!Capabilities)|setFs|lookup|resolve|actAs)/.test(name)),
    ),
    withUser: (value) => p.withUser(value, () => {}),
    withFilesystemUser: (value) => p.withFilesystemUser(value, () => {}),
    chownTree: (value) => p.chownTree(import.meta.dir, value),
    addGroups: (value) => p.dropPrivileges("5:5", { addGroups: [value] }),
    setUserIds: (value) => p.setUserIds({ real: 5, saved: value }),
    setGroupIds: (value) => p.setGroupIds({ effective: value }),
    setGroups: (value) => p.setGroups([5, value]),
    groups: (value) => p.dropPrivileges("5:5", { groups: [value] }),
    group: (value) => p.dropPrivileges(5, { group: value ?? null }),
    uid: (value) => p.dropPrivileges({ uid: value, gid: 5, groups: [] }),
    gid: (value) => p.dropPrivileges({ uid: 5, gid: value, groups: [] }),
    members: (value) => p.dropPrivileges({ uid: 5, gid: 5, groups: [value] }),
  };
  const before = w.everything();
  const accepted = Object.entries(takers).flatMap(([name, take]) =>
    values.flatMap((value) => {
      const { code } = w.attempt(() => take(value));
      return code === "ERR_INVALID_ARGUMENT" ? [] : [`${name}(${Bun.inspect(value)}): ${code}`];
    }),
  );
  return { accepted, takers: Object.keys(takers).length, before, after: w.everything() };
}

anyTest("no bad ID or name gets past any function", async () => {
  const { accepted, takers, before, after } = await run([], tryBadValues);
  expect(accepted).toEqual([]);
  expect(takers).toBe(37);
  expect(after).toEqual(before);
});

for (const [call, message] of [
  [(p) => p.dropPrivileges("5:5", { noNewPriv: true }), /"noNewPriv".*noNewPrivs/],
  [(p) => p.dropPrivileges("5:5", "web"), /Pass an object/],
  [(p) => p.dropPrivileges("5:5", null), /Pass an object/],
  [(p) => p.dropPrivileges("5:5", new Map([["noNewPrivs", true]])), /Pass an object/],
  [(p) => p.dropPrivileges("5:5", { noNewPrivs: "false" }), /true or false/],
  [(p) => p.dropPrivileges("5:5", { groups: "web" }), /Pass an array/],
  [(p) => p.dropPrivileges("5:5", { group: 6 }), /names another/],
  [(p) => p.dropPrivileges("5:5", { chroot: "" }), /path of a directory/],
  [(p) => p.dropPrivileges("5:5", { chroot: "/\0/jail" }), /path of a directory/],
  [(p) => p.dropPrivileges("5:5", { keepCapabilities: "CAP_CHOWN" }), /Pass an array/],
  [
    (p) => p.dropPrivileges("5:5", { keepCapabilities: ["net_bind_service"] }),
    /such as "CAP_NET_BIND_SERVICE"/,
  ],
  [(p) => p.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETUID"] }), /undo the drop/],
  [(p) => p.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETGID"] }), /undo the drop/],
  [(p) => p.dropPrivileges("5:5", { keepCapabilities: ["CAP_SETPCAP"] }), /undo the drop/],
  [(p) => p.dropPrivileges("root"), /uid 0/],
  [(p) => p.dropPrivileges("0:5"), /uid 0/],
  [(p) => p.dropPrivileges("5:5", { addGroups: "inherit" }), /array, or "inherited"/],
  [(p) => p.dropCapabilities({ chroot: "/" }), /"chroot".*keepCapabilities/],
  [(p) => p.dropCapabilities("app"), /Pass an object/],
  [(p) => p.dropCapabilities({ keepCapabilities: ["CAP_SETUID"] }), /undo the drop/],
  [(p) => p.chownTree("", "5:5"), /is it set/],
  [(p) => p.chownTree(undefined, "5:5"), /is it set/],
  [(p) => p.chownTree(import.meta.dir, "5:5", { groups: [] }), /"groups".*group/],
  [(p) => p.dropUidPerm("5:5"), /changes no group/],
  [(p) => p.setUserIds({ efective: 5 }), /"efective".*effective/],
  [(p) => p.setGroups(new Array(2)), /undefined/],
  [(p) => p.actAs("5:5", { env: false }), /"env"/],
  [(p) => p.withUser("5:5"), /Pass a function/],
  [(p) => p.withoutPrivileges(function* () {}), /generator/],
]) {
  anyTest(`refused: ${`${call}`.replace(/\s+/g, " ")}`, async () => {
    const { error, before, after } = await run([], `(p, w) => w.around(() => (${call})(p))`);
    expect(error).toMatchObject({ name: "CredentialError", code: "ERR_INVALID_ARGUMENT" });
    expect(error.message).toMatch(message);
    expect(after).toEqual(before);
  });
}

rootTest("strings that only look like numbers are names", async () => {
  const codes = await run(starts.root, (p, w) =>
    ["-1", "+5", "1e3", "0x10", "5.0"].map((user) => w.attempt(() => p.dropUidPerm(user)).code),
  );
  expect(codes).toEqual(Array(5).fill("ERR_UNKNOWN_USER"));
});
