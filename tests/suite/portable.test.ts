// Needs nothing but Bun and root, so it also runs on FreeBSD: bun test ./tests/suite/portable.test.ts
// The witnesses are id(1) and real files.
import { afterAll, expect, test } from "bun:test";
import { chmodSync, chownSync, cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const rootTest = test.skipIf(process.getuid() !== 0);
const base = mkdtempSync("/tmp/bun-privileges-portable-");
afterAll(() => rmSync(base, { recursive: true }));

if (process.getuid() === 0) {
  chmodSync(base, 0o755);
  cpSync(join(import.meta.dir, "../../src"), join(base, "src"), { recursive: true });
  for (const [name, gid] of Object.entries({ root: 0, seven: 7 })) {
    writeFileSync(join(base, name), "", { mode: 0o640 });
    chownSync(join(base, name), 0, gid);
  }
}

/** Runs `body(library, look, code)` in a child. PORTABLE_FLAGS is for the simulation of FreeBSD. */
function run(body) {
  const source = `
    import { readFileSync } from "node:fs";
    import * as library from "./src/index.ts";
    const code = (call) => { try { call(); return "ok"; } catch (error) { return error.code; } };
    const id = (flag) => [...new Set(\`\${Bun.spawnSync(["id", flag]).stdout}\`.trim().split(" "))].map(Number).sort((a, b) => a - b);
    const reads = () => ["root", "seven"].filter((name) => code(() => readFileSync(name)) === "ok");
    const look = () => ({ uid: id("-u")[0], gid: id("-g")[0], groups: id("-G"), reads: reads() });
    console.log(JSON.stringify((${body})(library, look, code)));`;
  writeFileSync(join(base, "main.js"), source);
  const flags = process.env.PORTABLE_FLAGS?.split(" ") ?? [];
  const { stdout, stderr } = Bun.spawnSync([process.execPath, ...flags, "main.js"], { cwd: base });
  expect(`${stderr}`).toBe("");
  return JSON.parse(stdout);
}

const user = { uid: 5, gid: 6, groups: [6, 7], reads: ["seven"] };

rootTest("lookups agree with id", () => {
  const [account, group] = run((library) => [library.lookupUser("nobody"), library.lookupGroup(0).gid]);
  expect([account.uid, group]).toEqual([Number(Bun.spawnSync(["id", "-u", "nobody"]).stdout), 0]);
  expect([account.home[0], account.shell[0]]).toEqual(["/", "/"]);
});

rootTest("a drop is for good", () => {
  const seen = run((library, look, code) => [
    `${library.dropPrivileges("5:6", { groups: [7], noNewPrivs: true })}`,
    look(),
    library.isPrivileged(),
    code(() => process.seteuid(0)),
  ]);
  expect(seen).toEqual(["uid=5 gid=6 groups=7", user, false, "EPERM"]);
});

rootTest("setGroups sets just the supplementary groups", () => {
  const seen = run((library, look) =>
    [[7, 8], []].map((groups) => [library.setGroups(groups).groups, look()]),
  );
  expect(seen).toMatchObject([
    [[7, 8], { gid: 0, groups: [0, 7, 8] }],
    [[], { gid: 0, groups: [0] }],
  ]);
});

rootTest("a scope and a temporary drop end where they began", () => {
  const [before, scope, temporary, after] = run((library, look) => [
    look(),
    library.withUser("5:6", look, { groups: [7] }),
    library.dropUidTemp(5) && look().uid,
    library.restoreUid() && look(),
  ]);
  expect([scope, temporary, after]).toEqual([user, 5, before]);
});

rootTest("a chroot closes the rest of the tree", () => {
  const seen = run(
    (library) => library.dropPrivileges("5:6", { chroot: "src" }) && require("node:fs").readdirSync("/.."),
  );
  expect(seen).toContain("index.ts");
});
