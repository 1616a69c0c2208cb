// The application's own `cc`, after the library has called it as root.
import { expect } from "bun:test";
import { chmodSync, statSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest, run } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const SOURCE = { "yes.c": "#include <stdbool.h>\nint yes(void) { return true; }" };
const COMPILE = `require("bun:ffi").cc({ source: "yes.c", flags: ["-nostdlib"], symbols: { yes: { returns: "i32" } } }).symbols.yes()`;

for (const [name, options, start, variable = "TMPDIR"] of [
  ["a plain drop", {}, starts.root],
  ["noNewPrivs", { noNewPrivs: true }, starts.root],
  ["noNewPrivs, under umask 077", { noNewPrivs: true }, starts.inShell("umask 077")],
  ["a drop from another user", {}, starts.ambient()],
  ["noNewPrivs, with BUN_TMPDIR", { noNewPrivs: true }, starts.root, "BUN_TMPDIR"],
]) {
  rootTest(`cc finds its headers after ${name}, in the next process too`, async () => {
    const [cwd, temporary] = [folder(SOURCE), folder()];
    chmodSync(temporary, 0o1777);
    const body = `(library, _, options) => library.dropPrivileges("5:5", options) && ${COMPILE}`;
    for (let turn = 0; turn < 2; turn++)
      expect(await run(start, body, options, { cwd, env: { [variable]: temporary } })).toBe(1);
  });
}

rootTest("cc finds its headers under the preload", async () => {
  const files = { ...SOURCE, "own.test.ts": `test("a", () => expect(${COMPILE}).toBe(1));` };
  const result = await bunTest(starts.root, project("ordinary", { owner: "4321:77", files }), ["own"]);
  expect(result).toMatchObject({ status: 0, pass: 1 });
});

for (const [name, script] of Object.entries({
  "a link": "ln -s closed bun-cc-0",
  "a file": "rmdir closed; install -m 700 /dev/null bun-cc-0; ln -s bun-cc-0 closed",
  "a FIFO": "rmdir closed; mkfifo -m 700 bun-cc-0; ln -s bun-cc-0 closed",
  "a folder with other files": "touch closed/key; mv closed bun-cc-0; ln -s bun-cc-0 closed",
  "another user's folder": "chown 7 closed; mv closed bun-cc-0; ln -s bun-cc-0 closed",
})) {
  rootTest(`${name} in the place of Bun's stays closed`, async () => {
    const cwd = folder();
    await exec(["sh", "-ec", `mkdir -m 700 closed; ${script}`], { cwd });
    await run([], (library) => library.setFsGid(5), null, { env: { TMPDIR: cwd } });
    expect(statSync(join(cwd, "closed")).mode & 0o777).toBe(0o700);
  });
}
