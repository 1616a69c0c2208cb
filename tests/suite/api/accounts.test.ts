// Lookups of users and groups, against private account files.
import { expect } from "bun:test";
import { anyTest, bare, exec, rootTest, run, runThrowing } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

const drop = (library, witness, [user, options]) => {
  library.dropPrivileges(user, options ?? {});
  return witness.states();
};

anyTest("lookups agree with getent, and give undefined for what isn't there", async () => {
  const [name, , uid, gid, , home, shell] = (await exec(["getent", "passwd", "0"])).stdout.trim().split(":");
  const account = { name, uid: Number(uid), gid: Number(gid), home, shell };
  const seen = await run([], (library) => [
    [library.lookupUser(0), library.lookupUser("root"), library.lookupUser(" 0 ")],
    library.lookupGroup(0).name,
    [library.lookupUser("no such"), library.lookupUser(3999999999), library.lookupGroup("no such")].map(
      (found) => found === undefined,
    ),
  ]);
  expect(seen).toEqual([[account, account, account], "root", [true, true, true]]);
});

for (const [user, options, uid, gid, groups] of [
  ["app", {}, 2000, 2000, [2000, 2001, 2002]],
  [2000, {}, 2000, 2000, [2000, 2001, 2002]],
  ["app:", {}, 2000, 2000, [2000, 2001, 2002]],
  [" app : web ", {}, 2000, 2001, [2001]],
  ["app", { group: "web" }, 2000, 2001, [2001]],
  ["app:web", { group: 2001 }, 2000, 2001, [2001]],
  ["app", { groups: ["logs", 7, "7"] }, 2000, 2000, [7, 2002]],
  ["app", { groups: [] }, 2000, 2000, []],
  ["app", { groups: "keep" }, 2000, 2000, [0, 4, 27]],
  ["app", { addGroups: [998, "web"] }, 2000, 2000, [998, 2000, 2001, 2002]],
  ["app", { addGroups: "inherited" }, 2000, 2000, [4, 27, 2000, 2001, 2002]],
  ["5:6", { groups: [7], addGroups: [8] }, 5, 6, [7, 8]],
  [{ uid: 5, gid: 6, groups: [8] }, { addGroups: [7] }, 5, 6, [7, 8]],
  ["1000:0", {}, 1000, 0, [0]],
  ["4294967294:3000000000", {}, 4294967294, 3000000000, [3000000000]],
  [{ uid: 5, gid: 6, groups: [8, 7] }, {}, 5, 6, [7, 8]],
  [{ uid: 5, gid: 6, groups: [8] }, { group: "web" }, 5, 2001, [2001]],
]) {
  rootTest(
    `${JSON.stringify(user)} with ${JSON.stringify(options)} is ${uid}:${gid} in [${groups}]`,
    async () => {
      const states = await run([...starts.accounts(), ...starts.extraGroups], drop, [user, options]);
      expect(states).toMatchObject([bare(uid, gid, groups)]);
    },
  );
}

for (const name of ["first.last", "Domain User", "CORP\\alice", "zoë", "1password"]) {
  rootTest(`an account and a group named ${name}, with IDs above 2^31`, async () => {
    const start = starts.accounts({
      passwd: `${name}:x:3000000000:3000000001::/:/bin/sh\n`,
      group: `${name}:x:4000000000:\n`,
    });
    expect(await run(start, drop, [name])).toMatchObject([bare(3000000000, 3000000001)]);
    expect(await run(start, drop, [`${name}:${name}`])).toMatchObject([bare(3000000000, 4000000000)]);
  });
}

rootTest("digits alone are an ID, even if an account has them as its name", async () => {
  const start = starts.accounts({ passwd: "2000:x:0:0::/:/bin/sh\n" });
  expect(await run(start, drop, ["2000:web"])).toMatchObject([bare(2000, 2001)]);
});

rootTest("a value from an env file with a trailing CR", async () => {
  const body = (library, witness) => [
    process.env.RUN_AS,
    library.dropPrivileges(process.env.RUN_AS) && witness.states(),
  ];
  const seen = await run(starts.accounts(), body, null, { env: { RUN_AS: "app:web\r" } });
  expect(seen).toMatchObject(["app:web\r", [bare(2000, 2001)]]);
});

rootTest("a group of 20,000 members, and a user in 1,500 groups", async () => {
  const members = Array.from({ length: 20_000 }, (_, at) => `member-${at}`);
  const gids = Array.from({ length: 1500 }, (_, at) => 10_000 + at);
  const group = `big:x:3000:${members}\n${gids.map((gid) => `g${gid}:x:${gid}:app\n`).join("")}`;
  const seen = await run(starts.accounts({ group }), (library, witness) => [
    library.lookupGroup("big"),
    library.lookupGroup(3000).members.length,
    library.dropPrivileges("app") && witness.states(),
  ]);
  expect(seen).toMatchObject([
    { name: "big", gid: 3000, members },
    20_000,
    [bare(2000, 2000, [2000, 2001, 2002, ...gids])],
  ]);
});

rootTest("65,536 groups work, and one more is refused", async () => {
  const [refused, counts] = await run(starts.root, (library, witness) => {
    const groups = Array.from({ length: 65_537 }, (_, at) => 4_000_000_000 - at);
    const refused = witness.around(() => library.setGroups(groups));
    const returned = library.dropPrivileges("5:5", { groups: groups.slice(1) });
    return [
      refused,
      [returned, library.Credentials.current(), ...witness.states()].map(({ groups }) => groups.length),
    ];
  });
  expect(refused.error).toMatchObject({
    code: "ERR_INVALID_ARGUMENT",
    message: expect.stringContaining("65536"),
  });
  expect(refused.after).toEqual(refused.before);
  expect(counts).toEqual([65_536, 65_536, 65_536]);
});

rootTest("unknown names, and accounts whose IDs mean 'no change'", async () => {
  const start = starts.accounts({ passwd: "odd:x:4294967295:5::/:\n", group: "odd:x:4294967295:\n" });
  const errors = await runThrowing(start, (library, witness) =>
    ["ghost\x1b[2J\u202e", "app:ghost", 4321, "odd", "app:odd"].map((user) =>
      witness.attempt(() => library.dropPrivileges(user)),
    ),
  );
  expect(errors).toMatchObject([
    { code: "ERR_UNKNOWN_USER", message: expect.stringContaining('"ghost\\u001b[2J\\u202e"') },
    { code: "ERR_UNKNOWN_GROUP" },
    { code: "ERR_UNKNOWN_USER", message: expect.stringContaining('"4321:4321"') },
    { code: "ERR_INVALID_ARGUMENT" },
    { code: "ERR_INVALID_ARGUMENT" },
  ]);
});

rootTest("a failed lookup is not 'not found'", async () => {
  const start = [
    ...starts.accounts(),
    ...starts.inside("-m", "chmod 600 /etc/passwd /etc/group"),
    ...starts.user(),
  ];
  const errors = await run(start, (library, witness) => [
    witness.attempt(() => library.lookupUser("app")),
    witness.attempt(() => library.lookupGroup(2001)),
  ]);
  expect(errors).toMatchObject([
    { code: "ERR_LOOKUP_FAILED", syscall: "getpwnam_r", errno: 13 },
    { code: "ERR_LOOKUP_FAILED", syscall: "getgrgid_r", errno: 13 },
  ]);
});

rootTest("an entry above the limit is a failed lookup", async () => {
  const start = starts.accounts({ group: `huge:x:3000:${"a".repeat(65 << 20)}\n` });
  const error = await run(start, (library, witness) => witness.attempt(() => library.lookupGroup("huge")));
  expect(error).toMatchObject({ code: "ERR_LOOKUP_FAILED", message: expect.stringContaining("64 MiB") });
});

for (const [name, options] of [
  ["a compat line", { passwd: "+::::::\n", group: "+:::\n", nsswitch: "passwd: compat\ngroup: compat\n" }],
  ["a missing NSS module", { nsswitch: "passwd: files absent\ngroup: files absent\n" }],
]) {
  rootTest(`with ${name}, a lookup's answer doesn't depend on errno`, async () => {
    const [answers, states] = await run(starts.accounts(options), (library, witness) => {
      const spoilers = [
        () => witness.syscall("prctl", -1),
        () => witness.attempt(() => witness.fs.mkdirSync("/")),
        () => {},
      ];
      const lookups = [
        () => library.lookupUser(4321),
        () => library.lookupUser("ghost"),
        () => library.lookupGroup(4321),
      ];
      const answers = lookups.flatMap((lookup) => spoilers.map((spoil) => [spoil(), lookup() ?? "none"][1]));
      spoilers[0]();
      return [answers, library.dropPrivileges("4321:4321") && witness.states()];
    });
    expect([answers, states]).toMatchObject([Array(9).fill("none"), [bare(4321)]]);
  });
}

rootTest("an account with a Latin-1 name gets the groups that id gives", async () => {
  const start = starts.accounts({
    passwd: "rené:x:1500:1500::/:\n",
    group: "staff:x:50:rené\n",
    encoding: "latin1",
  });
  expect((await exec([...start, "id", "-G", "1500"])).stdout).toBe("1500 50\n");
  expect(await run(start, drop, [1500])).toMatchObject([bare(1500, 1500, [50, 1500])]);
});

anyTest("a user made of unset variables asks whether they are set", async () => {
  const messages = await runThrowing([], (library, witness) =>
    ["undefined:undefined", "undefined", "5:undefined"].map(
      (user) => witness.attempt(() => library.dropPrivileges(user)).message,
    ),
  );
  expect(messages).toEqual(Array(3).fill(expect.stringContaining("are the variables set?")));
});

rootTest("inherited groups leave out root's own memberships, and the same drop twice succeeds", async () => {
  const start = [
    ...starts.accounts({ group: "disk:x:6:root\nwheel:x:10:root\n" }),
    "setpriv",
    "--groups=0,6,10,998",
  ];
  const body = (library, witness) => {
    const [identity, options] = [library.resolveIdentity("5:5"), { addGroups: "inherited" }];
    return [
      library.withUser(identity, () => witness.states(), options),
      library.dropPrivileges("app", options) && library.dropPrivileges("app", options) && witness.states(),
    ];
  };
  expect(await run(start, body)).toMatchObject([
    [{ groups: [5, 998] }],
    [bare(2000, 2000, [998, 2000, 2001, 2002])],
  ]);
});
