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
  ["app:", starts.user(2000), { uid: all(2000) }],
  ["app:ghost", starts.user(2000), { uid: all(2000) }, 'runs with gid 2000, and not with "ghost"'],
  ["app:web", starts.user(2000, 2001), { gid: all(2001) }],
  ["app:web", starts.user(2000), { gid: all(2000) }, 'runs with gid 2000, and not with "web"'],
  ["7:8", starts.user(7, 8), { gid: all(8) }],
  ["7:8", starts.user(7, 0), { gid: all(0) }, 'runs with gid 0, and not with "8"'],
  ["app", starts.user(2000, 0), { gid: all(0) }, "runs with gid 0, and not with gid 2000"],
  ["2000", starts.user(2000, 0), { gid: all(0) }, "runs with gid 0, and not with gid 2000"],
  ["7", starts.user(7, 0), { gid: all(0) }],
  ["--puid 7:0", starts.user(7, 0), { gid: all(0) }, "runs with gid 0, and not with PGID 7", { PGID: "7" }],
  ["app:web", starts.user(7), SEVEN, 'as uid 7, and not as "app"\\. It runs with gid 7, and not with "web"'],
  ["7:web", NO_JIT, SEVEN, 'with gid 7\\. It couldn\'t look up whether that is "web"'],
  ["7", starts.user(7), { ...SEVEN, nnp: false }],
  ["--puid app", starts.user(7), SEVEN, undefined, { PUID: "7", PGID: "7" }],
  ["--puid app", starts.user(7, 2000), { uid: all(7) }, undefined, { PUID: "7" }],
  ["--puid app", starts.user(7, 0), { uid: all(7) }, "runs with gid 0, and not with gid 2000", { PUID: "7" }],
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
  ["--no-new-privs 7", binder, { ...BINDER, nnp: true }],
  ["--no-new-privs app", binder, { ...BINDER, nnp: true }, 'not as "app"'],
  ["--no-new-privs 7", [...binder, "--no-new-privs"], { ...BINDER, nnp: true }],
  ["7", NO_JIT, SEVEN],
  ["app", NO_JIT, SEVEN, 'couldn\'t look up whether that is "app"'],
  ["--no-new-privs 7", [...NO_JIT, "--no-new-privs"], { ...SEVEN, nnp: true }],
]) {
  rootTest(`${args}, with ${JSON.stringify(env ?? {})} from ${start.join(" ")}`, async () => {
    const stderr = said ? line(said) : "";
    expect(await stateAfter(args.split(" "), { start, env })).toMatchObject({ ...expected, stderr });
  });
}

rootTest("where --no-new-privs isn't set and can't be, the start stops with the cure", async () => {
  const strace = ["strace", "-f", "-o", "/dev/null", "-e", "trace=prctl", "-e", "inject=prctl:retval=0"];
  for (const start of [NO_JIT, [...starts.user(7), ...strace]]) {
    expect(await launch(["--no-new-privs", "7", "id", "-u"], { start })).toMatchObject({
      status: 125,
      stdout: "",
      stderr: line("--no-new-privs couldn't be applied.*--security-opt no-new-privileges"),
    });
  }
});

rootTest("without the JIT too, the command doesn't inherit the signals that Bun ignores", async () => {
  expect((await launch(["7", "grep", "SigIgn", "/proc/self/status"], { start: NO_JIT })).output).toMatch(
    /^SigIgn:\t0+\n$/,
  );
});

rootTest("--no-new-privs is set even where no thread can be checked", async () => {
  const start = [...starts.inside("-m", `mount --bind ${folder()} /proc/$$/task`), ...starts.user(7)];
  const by = ["bun", ...FLAGS, stage("bun-privileges")];
  expect(await stateAfter(["--no-new-privs", "7"], { start, by })).toMatchObject({ nnp: true, stderr: "" });
});

for (const [paths, said, start = starts.user(7)] of [
  [["own"]],
  [["own", "own/missing", "own/conf"]],
  [["roots"], undefined, starts.holding(7, "dac_override")],
  [["own", "roots"], 'uid 7 can\'t write to "roots"\\. Start as root'],
  [["own/conf", "roots", "missing"], 'can\'t write to "own/conf" and 2 more'],
  [["own", "own/roots"], 'can\'t write to "own/roots"'],
]) {
  rootTest(`--chown of ${paths} from ${start.join(" ")} says: ${said ?? "nothing"}`, async () => {
    const script =
      "mkdir -p own/conf own/roots roots; chown 7 own own/conf; mount --bind -o ro own/conf own/conf";
    const args = [...paths.flatMap((path) => ["--chown", path]), "7"];
    const options = { cwd: folder(), start: [...starts.inside("-m", script), ...start] };
    expect(await stateAfter(args, options)).toMatchObject({ uid: all(7), stderr: said ? line(said) : "" });
  });
}
