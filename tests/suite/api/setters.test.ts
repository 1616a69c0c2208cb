// The thin setters, and Proc::UID's operations.
import { expect } from "bun:test";
import { all, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

rootTest("each setter and variable of bun-privileges/ids changes its own ID on every thread", async () => {
  const seen = await run(starts.noFixup, (_, witness) => {
    const names = ["rgid", "egid", "sgid", "ruid", "euid", "suid"];
    for (const [at, name] of names.entries()) witness.variables[`set${name}`](at + 1);
    const called = witness.states();
    for (const [at, name] of [...names, "fsgid", "fsuid"].entries()) witness.ids[name] = at + 11;
    return [called, witness.states(), witness.attempt(() => Object.assign(witness.ids, { uid: 5 })).name];
  });
  expect(seen).toMatchObject([
    [{ gid: [1, 2, 3, 2], uid: [4, 5, 6, 5] }],
    [{ gid: [11, 12, 13, 17], uid: [14, 15, 16, 18] }],
    "TypeError",
  ]);
});

rootTest("setters take names", async () => {
  const states = await run(starts.accounts(), (library, witness) => {
    library.setGroups(["logs", "web"]);
    library.setGroupIds({ real: "web" });
    library.setUserIds({ real: "app", saved: library.resolveIdentity("app") });
    return witness.states();
  });
  expect(states).toMatchObject([{ uid: [2000, 0, 2000, 0], gid: [2001, 0, 0, 0], groups: [2001, 2002] }]);
});

for (const [name, start, uid] of [
  ["root", starts.root, 5],
  ["no_setuid_fixup", starts.noFixup, 5],
  ["ambient capabilities", starts.ambient(), 5],
  ["ambient capabilities, by way of uid 0", starts.ambient(), 0],
]) {
  rootTest(`dropUidTemp twice, then restoreUid, from ${name}`, async () => {
    const body = (library, witness, uid) => [
      witness.states(),
      library.dropUidTemp(uid) && library.dropUidTemp(uid) && witness.states(),
      library.restoreUid() && witness.states(),
    ];
    const [[before], during, after] = await run(start, body, uid);
    const [old] = before.uid;
    expect(during).toEqual([{ ...before, uid: [old, uid, old, uid], eff: uid ? "0" : before.eff }]);
    expect(after).toEqual([before]);
  });
}

rootTest("restoreUid gives back what was in effect, not all that is permitted", async () => {
  const [before, after] = await run(starts.root, (library, witness) =>
    library.withoutPrivileges(() => [
      witness.states(),
      library.dropUidTemp(0) && library.restoreUid() && witness.states(),
    ]),
  );
  expect(after).toEqual(before);
  expect(after).toMatchObject([{ uid: all(0), eff: "0" }]);
});
