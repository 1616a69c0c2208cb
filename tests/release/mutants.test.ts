// Checks the tests: takes each verification step out of a copy of the project, and expects a test to fail.
import { expect } from "bun:test";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../support/harness.ts";
import { checkout, folder } from "../support/stage.ts";

const [MECHANISM, READ, THREADS] = ["transition/transition", "system/linux/read", "system/linux/threads"];
const CHOWN = "system/linux/chown";

const MUTANTS = [
  // File in src, text to replace, its replacement, and the file of tests that should notice.
  // A fifth item picks tests by name, so that the rest of a slow file needn't run first.
  ["command/main", "requireFlags();", "", "command-trust", "long form"],
  [
    "command/user",
    "process.getuid?.() === 0 || process.geteuid?.() === 0",
    "false",
    "command-user",
    "securebits stops",
  ],
  [
    "command/user",
    'permitted.includes("CAP_SETUID")',
    "permitted.length < 0",
    "command-user",
    "change groups stops",
  ],
  ["command/user", "return !succeeds(", "return false && !succeeds(", "command-user", "one capability stops"],
  ["command/user", "library.setGroups(groups);", "", "command-user", "another gid"],
  ["command/paths", "/usr/local/sbin:", "", "command-exec", "without PATH"],
  ["command/paths", 'folder || "."', "folder", "command-exec", "empty entry"],
  ["command/exec", "if (!PASSED_OVER.includes(code))", "if (false)", "command-exec", "ends the search"],
  ["command/without-root", "if (library.isPrivileged())", "if (false)", "command-without-root"],
  [MECHANISM, "session.verify(end);", "", "faults"],
  [MECHANISM, "session.verify(start);", "", "options"],
  [MECHANISM, "session.verifyJail();", "", "options"],
  [MECHANISM, "if (request.isPermanent)", "if (false)", "faults", "old uid back"],
  [MECHANISM, " && !session.isIrreversible()", "", "options"],
  [MECHANISM, " && !hasLostId", "", "namespaces"],
  [MECHANISM, "session.plan(end, start, { regain, isUndo: true })", "[]", "refusals"],
  ["transition/refusals", "if (!obstacle || obstacle.uncertain) continue;", "continue;", "refusals"],
  ["transition/refusals", "if (lost) throw", "if (false) throw", "namespaces"],
  ["transition/refusals", "if (unsettable) throw", "if (false) throw", "namespaces"],
  ["transition/guards", "if (Bun.isMainThread) return;", "return;", "refusals"],
  ["operations/drop/fatal", "exitIfUncaught(error);", ";", "servers"],
  ["operations/proc-uid", "isPermanent: true", "isPermanent: false", "faults", "old uid back"],
  ["model/state", 'of ["uid", "gid"] as const) {\n    if', 'of ["uid"]) {\n    if', "faults"],
  ["model/state", 'of ["uid", "gid"] as const) {\n    if', 'of ["gid"]) {\n    if', "faults"],
  ["model/state", " && a.saved === b.saved", "", "faults"],
  ["model/state", "a.real === b.real && ", "", "faults"],
  ["model/state", " && a.effective === b.effective", "", "faults", "effective gid alone"],
  ["model/state", " && a.fs === b.fs", "", "faults", "setFsGid"],
  ["model/state", "!sameList(actual.groups, wanted.groups)", "false", "faults"],
  ["model/state", '["permitted", ', "[", "faults", "permitted set alone"],
  ["model/state", '"effective", "inheritable"', '"inheritable"', "faults"],
  ["model/state", '"inheritable", "ambient"', '"ambient"', "faults"],
  ["model/state", '"ambient", "bounding"', '"bounding"', "faults"],
  ["model/state", ', "bounding"]', "]", "faults"],
  ["model/state", "actual.noNewPrivs !== wanted.noNewPrivs", "false", "faults"],
  [
    `${THREADS}/check`,
    "({ problem }) => problem",
    "({ problem, thread }) => problem && thread.tid === tasks.caller",
    "faults",
  ],
  ["system/freebsd/session", "difference(readState(), state) ?? ", "", "../release/freebsd"],
  ["system/freebsd/session", " ?? differenceByBun(state)", "", "../release/freebsd"],
  ["system/freebsd/session", 'jail.identify(".") !== jail.identity', "false", "../release/freebsd"],
  [`${THREADS}/check`, '["root", "cwd"]', '["root"]', "faults", "chdir does nothing"],
  [`${THREADS}/check`, '["root", "cwd"]', '["cwd"]', "options"],
  [
    `${THREADS}/check`,
    "found === ENOENT || found === ESRCH) return",
    "typeof found === 'number') continue; void",
    "options",
  ],
  [`${CHOWN}/walk`, " && stat.links === 1", "", "chown"],
  [`${CHOWN}/walk`, "isUnchanged(proved, file.stat)", "true", "chown"],
  [`${CHOWN}/walk`, "typeOf(entry.stat) !== S_IFDIR || ", "", "chown"],
  [`${CHOWN}/one-link`, "isQuiet && wasOld(file.stat, listedMs)", "true", "chown"],
  [`${CHOWN}/one-link`, "!isSameFile(stat, lookUp(folder, name))", "false", "chown"],
  [`${CHOWN}/one-link`, "path.endsWith(DELETED) ?", "false ?", "chown"],
  [
    `${CHOWN}/one-link`,
    "isUnchanged(stat, counted) && isUnchanged(stat, lookUp(folder, name))",
    "true",
    "chown",
  ],
  [
    `${CHOWN}/one-link`,
    "isUnchanged(stat, counted) && ",
    "",
    "../release/volumes",
    "link count that differs",
  ],
  [`${CHOWN}/several-links`, "!showsRenames && !isUnchanged(before, readStat(folder.fd))", "false", "chown"],
  [`${CHOWN}/walk`, "entry !== this.#top && !this.#mount.holds(entry)", "false", "chown"],
  [
    `${CHOWN}/one-link`,
    "errno() === ENOENT || errno() === ENAMETOOLONG",
    "true",
    "chown",
    "lock's lookup fails",
  ],
  [`${CHOWN}/one-link`, "=== RANDOM_BYTES", "!== -1", "chown", "claims success"],
  [`${THREADS}/signal/handler`, "if (!handler) findAddresses();", "", "refusals", "positive integer"],
  [`${THREADS}/signal/handler`, " && found > 0", "", "refusals", "positive integer"],
  [`${CHOWN}/resolve`, " && isPlacedByRoot(folder)", "", "chown"],
  [`${CHOWN}/files`, "O_PATH | O_NOFOLLOW", "O_PATH", "chown"],
  [`${READ}/namespace`, "&& !known()[part]", "&& false", "namespaces"],
  [
    `${READ}/thread-list`,
    "return entry?.tid === newest.tid && hasInode(newest, entry.inode);",
    "return true;",
    "files",
  ],
  [`${READ}/known-threads`, "old && (old.inode === inode || isAlive(folder, old))", "old", "numbers"],
  [`${READ}/known-threads`, " || isAlive(folder, old)", "", "cache"],
  [`${READ}/known-threads`, "start < tick ?", "true ?", "cache"],
  [`${READ}/thread-list`, "!isOld && !this.isStill(task)", "false", "numbers"],
  [`${READ}/thread-list`, "(isOld && !this.#isUnchanged(count))", "false", "numbers"],
  ["system/linux/abi/clock", "MAX_STEP_MS = 50", "MAX_STEP_MS = Infinity", "waits"],
  [
    `${READ}/thread-list`,
    "listed.length === this.count() && listed.every((task) => this.isStill(task))",
    "true",
    "numbers",
    "are listed",
  ],
  [`${READ}/thread-list`, "listed.length === this.count() && ", "", "numbers", "starts while"],
  [
    `${READ}/thread-list`,
    " && listed.every((task) => this.isStill(task))",
    "",
    "numbers",
    "listed one while",
  ],
  [`${READ}/known-threads`, "sleepMs(TICK_MS);", "", "descriptors", "withUser works"],
  [`${READ}/thread-list`, "count < 1", "false", "faults", "count the threads"],
  [`${READ}/thread-list`, "seen.length !== count", "false", "numbers"],
  [`${THREADS}/foreign`, "waited >= PASSING_MS && ", "", "foreign", "ThenHearing"],
  [`${THREADS}/foreign`, " && isSettled(thread)", "", "foreign", "ThenHearing"],
  [`${THREADS}/foreign`, "bits !== 0n && ", "", "foreign", "signals' numbers"],
  [`${THREADS}/foreign`, '.startsWith("S")', '[0] !== "R"', "foreign", "ThenHearing"],
  [`${THREADS}/other-threads`, "this.#mustSucceed.includes(task)", "false", "namespaces"],
  [`${THREADS}/hidden`, "answer !== wanted", "false", "faults", "withoutPrivileges"],
  [`${THREADS}/hidden`, "own !== wanted", "false", "faults", "securebits that change"],
  [`${THREADS}/hidden`, 'this.#atStake.has("securebits")', "false", "faults", "withoutPrivileges"],
  [`${THREADS}/whole-process`, "this.#expect(start);", "", "refusals"],
  [`${THREADS}/whole-process`, " && shareCapabilities(this.#tasks.list())", "", "refusals"],
  [`${THREADS}/whole-process`, "if (!this.#isSafeForLibc) this.#checkSameAnswer(call);", "", "faults"],
  [
    `${THREADS}/whole-process`,
    "if (steps.some(({ call }) => !call.forProcess)) loadHandler();",
    "",
    "refusals",
  ],
  [
    `${THREADS}/whole-process`,
    "this.#foreign?.includes(thread, task)",
    "this.#foreign && thread.tid !== this.#tasks.caller",
    "foreign",
  ],
  [`${THREADS}/hidden`, 'this.#atStake.has("no_new_privs")', "false", "kernels"],
  [`${THREADS}/hidden`, "bitsOf(permitted & inheritable)", "[]", "kernels"],
  [
    `${THREADS}/signal/every-thread`,
    "due.length === 0 && listed.length === count",
    "answers.size > 0",
    "threads",
  ],
  [`${THREADS}/calling-thread`, "kind && readFsId(kind) !== raw[1]", "false", "faults", "are refusals"],
  [`${THREADS}/calling-thread`, "if (!problem) return;", "return;", "faults"],
  [`${THREADS}/flags`, "read() !== value", "false", "faults"],
  [`${THREADS}/flags`, "signal[0] === -1", "false", "faults"],
  [`${THREADS}/new-threads`, "checkThreads(tasks,", "void (tasks,", "faults", "can't be restored"],
  [`${THREADS}/new-threads`, "restoreNewThreads(tasks, old);", "", "files"],
];

function copyProject() {
  const cwd = folder();
  for (const name of [
    "src",
    "tests",
    "docs",
    ".ci",
    "README.md",
    "LICENSE",
    "package.json",
    "tsconfig.json",
    "bunfig.toml",
  ])
    cpSync(join(checkout, name), join(cwd, name), { recursive: true });
  symlinkSync(join(checkout, "node_modules"), join(cwd, "node_modules"));
  return cwd;
}

async function runTests(cwd, tests, name) {
  // Its stage goes inside this one, since --bail skips the clean-up.
  const env = { STAGE_PARENT: cwd, PLATFORMS: process.env.PLATFORMS };
  const command = ["bun", "test", "--bail", `./tests/suite/${tests}.test.ts`, ...(name ? ["-t", name] : [])];
  return exec(command, { cwd, env, timeout: 200_000 });
}

// Otherwise a mutant would count as caught, even if it changed nothing.
for (const [tests, mutants] of Map.groupBy(MUTANTS, ([, , , tests]) => tests)) {
  rootTest(
    `without a mutant, the copy passes ${tests}`,
    async () => {
      const names = mutants.map(([, , , , name]) => name);
      const result = await runTests(copyProject(), tests, names.every(Boolean) && names.join("|"));
      expect(result).toMatchObject({ status: 0, output: expect.stringMatching(/^ [1-9]\d* pass$/m) });
    },
    240_000,
  );
}

for (const [file, text, replacement, tests, name] of MUTANTS) {
  rootTest(
    `${file}: ${text} -> ${replacement}`,
    async () => {
      const cwd = copyProject();
      const path = join(cwd, `src/${file}.ts`);
      const source = readFileSync(path, "utf8");
      expect(source.split(text)).toHaveLength(2);
      writeFileSync(path, source.replace(text, replacement));
      // A mutant that doesn't parse would fail every test, and prove nothing.
      expect(
        (await exec(["bun", "-e", 'require("./src/index.ts").Credentials.current()'], { cwd })).output,
      ).toBe("");
      const { status, output } = await runTests(cwd, tests, name);
      expect([status, output.includes("(fail)")]).toEqual([1, true]);
    },
    240_000,
  );
}
