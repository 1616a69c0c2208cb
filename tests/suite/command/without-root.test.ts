// A start that can't change its user still runs the command, and says what it couldn't do.
import { expect } from "bun:test";
import { FLAGS, launch, line, stateAfter } from "../../support/command.ts";
import { all, bare, rootTest } from "../../support/harness.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const SEVEN = bare(7, 7, []);
const BINDER = { uid: all(7), prm: "400", amb: "400" };
const binder = starts.holding(7, "net_bind_service");
const NO_JIT = [...starts.inShell("ulimit -v 2000000"), ...starts.user(7)];

for (const [args, start, expected, said, env] of [
  ["app", starts.user(2000), bare(2000, 2000, [])],
  ["app:ghost", starts.user(2000), { uid: all(2000) }],
  ["7", starts.user(7), { ...SEVEN, nnp: false }],
  ["--puid app", starts.user(7), SEVEN, undefined, { PUID: "7" }],
  ["app", starts.user(7), SEVEN, 'runs as uid 7, and not as "app"'],
  ["root", starts.user(7), SEVEN, 'runs as uid 7, and not as "root"'],
  ["--puid 7", starts.user(7), SEVEN, "runs as uid 7, and not as PUID 8", { PUID: "8" }],
  ["--chown /missing --cap-add KILL ghost", starts.user(7), SEVEN, 'not as "ghost"'],
  ["4294967296", starts.user(7), SEVEN, "not as"],
  ["app", binder, BINDER, 'not as "app"'],
  ["app", starts.holding(65534, "chown"), { uid: all(65534), prm: "1" }, 'not as "app"'],
  ["--no-new-privs 7", starts.user(7), { ...SEVEN, nnp: true }],
  ["--no-new-privs 7", starts.user(7), { ...SEVEN, nnp: true }, undefined, { TMPDIR: "/missing" }],
  ["--no-new-privs 7", [...starts.user(7), "--inh-caps=+chown"], { prm: "0", nnp: true }],
  ["--no-new-privs app", starts.user(7), { ...SEVEN, nnp: true }, 'not as "app"'],
  [
    "--no-new-privs 7",
    binder,
    { ...BINDER, nnp: false },
    "--no-new-privs wasn't applied.*holds a capability",
  ],
  ["--no-new-privs app", binder, { ...BINDER, nnp: false }, 'not as "app".*--no-new-privs wasn\'t applied'],
  ["--no-new-privs 7", [...binder, "--no-new-privs"], { ...BINDER, nnp: true }],
  ["7", NO_JIT, SEVEN],
  ["app", NO_JIT, SEVEN, 'couldn\'t look up whether that is "app"'],
  ["--no-new-privs 7", NO_JIT, { ...SEVEN, nnp: false }, "--no-new-privs couldn't be applied"],
  ["--no-new-privs 7", [...NO_JIT, "--no-new-privs"], { ...SEVEN, nnp: true }],
]) {
  rootTest(`${args}, with ${JSON.stringify(env ?? {})} from ${start.join(" ")}`, async () => {
    const stderr = said ? line(said) : "";
    expect(await stateAfter(args.split(" "), { start, env })).toMatchObject({ ...expected, stderr });
  });
}

rootTest(
  "where no thread can be checked, the command still runs, and a line says what wasn't set",
  async () => {
    const start = [...starts.inside("-m", `mount --bind ${folder()} /proc/$$/task`), ...starts.user(7)];
    const by = ["bun", ...FLAGS, stage("bun-privileges")];
    expect(await launch(["--no-new-privs", "7", "id", "-u"], { start, by })).toMatchObject({
      status: 0,
      stdout: "7\n",
      stderr: line("--no-new-privs couldn't be applied"),
    });
  },
);
