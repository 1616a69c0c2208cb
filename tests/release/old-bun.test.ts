// Bun 1.3.14, which is too old: every change of identity is refused, and an ordinary user can still start. Needs PLATFORMS.
import { expect } from "bun:test";
import { statSync } from "node:fs";
import { launch, stateAfter } from "../support/command.ts";
import { bare, rootTest, run } from "../support/harness.ts";
import { bunTest, project } from "../support/project.ts";
import { entrypointIn, read } from "../support/samples.ts";
import { stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const OLD = `${process.env.PLATFORMS}/old`;
const NAMED = "needs Bun 1.4 or later, and this is Bun 1.3.14";
// A crash would otherwise be reported to Bun's makers.
const env = { DO_NOT_TRACK: "1", PATH: `${OLD}:${stage()}:/usr/bin` };
const onOld = (start, body, argument, flags = []) =>
  run(start, body, argument, { bun: [`${OLD}/bun`], env, flags });

const refused = (library, witness, call) =>
  witness.around(() => new Function("library", `library.${call}`)(witness.throwing(library)));

for (const [call, start = starts.root, flags = []] of [
  ['withUser("5:5", () => {})'],
  ['withUser("5:5", () => {})', starts.root, ["--no-addons"]],
  ['actAs("5:5")'],
  ["withoutPrivileges(() => {})"],
  ['withFilesystemUser("5:5", () => {})'],
  ['restAs("5:5")'],
  ['spawnAs("5:5", ["true"])'],
  ["setFsUid(5)"],
  ["setGroups([5])"],
  ["setUserIds({ effective: 5 })"],
  ["dropUidTemp(5)"],
  ["dropGidPerm(5)"],
  ["dropUidPerm(5)"],
  ['dropPrivileges("5:5")'],
  ['dropPrivileges("5:5", { noNewPrivs: true })'],
  ['dropPrivileges("5:5", { keepCapabilities: ["CAP_CHOWN"] })'],
  ['dropPrivileges("5:5")', starts.noFixup],
  ["dropCapabilities()", starts.ambient()],
]) {
  rootTest(`${call} from ${start.join(" ")} ${flags} is refused before any change`, async () => {
    const { error, before, after } = await onOld(start, refused, call, flags);
    expect(error).toMatchObject({
      code: "ERR_UNSUPPORTED",
      rolledBack: true,
      message: expect.stringContaining(NAMED),
    });
    expect(after).toEqual(before);
  });
}

rootTest("isPrivileged() answers, and the identity can be read", async () => {
  const body = (library) => [
    library.isPrivileged(),
    library.Credentials.current().uid.real,
    library.inspectThreads().length > 1,
  ];
  expect(await onOld(starts.root, body)).toEqual([true, 0, true]);
  expect(await onOld(starts.user(7), body)).toEqual([false, 7, true]);
});

rootTest("the preload stops the run, and gives no file away", async () => {
  for (const [owner, more] of [[], ["7:7"], [undefined, { BUN_PRIVILEGES_CHOWN: "1" }]]) {
    const made = project("ordinary", { owner });
    const result = await bunTest(starts.root, made, [], { ...env, ...more });
    expect(result).toMatchObject({ status: 1, pass: 0, output: expect.stringContaining(NAMED) });
    expect(statSync(made.cwd).uid).toBe(owner ? 7 : 0);
  }
});

rootTest("the README's ENTRYPOINT ends with 125, and a start without root works", async () => {
  const [[, ...words]] = entrypointIn(read("README.md"));
  const accounts = { passwd: "nobody:x:9:9::/:\n" };
  expect(await launch([...words, "id"], { env, accounts })).toMatchObject({
    status: 125,
    stdout: "",
    // This Bun adds a line of its own about --tsconfig-override.
    stderr: expect.stringMatching(`^bun-privileges: .*${NAMED}`),
  });
  expect(await launch(["5:5", "id"], { env })).toMatchObject({ status: 125, stdout: "" });
  expect(await stateAfter(["7"], { env, start: starts.user(7) })).toMatchObject({
    ...bare(7, 7, []),
    stderr: "",
  });
  expect(await stateAfter(["7"], { env, start: starts.holding(7, "chown") })).toMatchObject({
    prm: "1",
    stderr: "",
  });
  expect(await stateAfter(["--no-new-privs", "7"], { env, start: starts.user(7) })).toMatchObject({
    nnp: true,
    stderr: "",
  });
});
