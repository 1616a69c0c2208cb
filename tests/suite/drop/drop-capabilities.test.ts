// dropCapabilities.
import { expect } from "bun:test";
import { anyTest, bare, exec, ordinary, rootTest, run, runThrowing } from "../../support/harness.ts";
import { stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

rootTest("it keeps the IDs and groups, and leaves no capability on any thread or child", async () => {
  const seen = await run(starts.ambient("net_bind_service"), async (library, witness) => {
    await witness.busy();
    return [
      `${library.dropCapabilities()}`,
      witness.states(),
      witness.child().prm,
      witness.libc.setuid(0),
      library.isPrivileged(),
    ];
  });
  expect(seen).toMatchObject(["uid=1000 gid=1000 groups=27", [bare(1000, 1000, [27])], "0", -1, false]);
});

rootTest("its options", async () => {
  const options = {
    keepCapabilities: ["CAP_CHOWN"],
    clearBoundingSet: true,
    noNewPrivs: true,
    allowForeignThreads: true,
  };
  const seen = await run(
    starts.ambient("chown", "setpcap"),
    (library, witness, options) => library.dropCapabilities(options) && witness.states(),
    options,
  );
  expect(seen).toMatchObject([{ ...bare(1000, 1000, [27]), eff: "1", prm: "1", bnd: "1", nnp: true }]);
});

anyTest("with nothing to drop it succeeds, and makes no privileged call", async () => {
  const { error, before, after } = await run(
    ordinary,
    (library, witness) => witness.forbidPrivilegedCalls() ?? witness.around(library.dropCapabilities),
  );
  expect([error, after]).toEqual([{ code: "ok" }, before]);
});

for (const [name, start, prepare, code] of [
  ["root", starts.root, () => {}, "ERR_UNSUPPORTED"],
  ["root without capabilities", starts.only(), () => {}, "ERR_UNSUPPORTED"],
  [
    "a saved uid of 0",
    starts.root,
    (library) => library.setUserIds({ real: 5, effective: 5 }),
    "ERR_UNSUPPORTED",
  ],
  ["a filesystem uid of 0", starts.ambient(), (library) => library.setFsUid(0), "ERR_UNSUPPORTED"],
  ["an open scope", starts.ambient(), (library) => library.actAs("5:5"), "ERR_SCOPE_CONFLICT"],
  [
    "a capset that does nothing",
    starts.ambient("sys_admin"),
    (_, witness) => witness.sabotage("capset", 0),
    "ERR_VERIFICATION_FAILED",
  ],
]) {
  rootTest(`it is refused with ${name}`, async () => {
    const { error, before, after } = await runThrowing(
      start,
      `(library, witness) => { (${prepare})(library, witness); return witness.around(library.dropCapabilities); }`,
    );
    expect([error, after]).toMatchObject([{ code, rolledBack: true }, before]);
  });
}

rootTest("an uncaught failure exits with 1, despite a catch-all handler", async () => {
  const source = `process.on("uncaughtException", () => {}); setInterval(() => {}, 100);
    setTimeout(() => require("bun-privileges").dropCapabilities());`;
  expect(await exec([stage("bun"), "-e", source])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("holds uid 0"),
  });
});
