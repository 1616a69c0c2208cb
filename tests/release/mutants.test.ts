// Checks the tests: takes each verification step out of a copy of the project, and expects a test to fail.
import { expect } from "bun:test";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../support/harness.ts";
import { checkout, folder } from "../support/stage.ts";

const MUTANTS = [
  // File in src, text to replace, its replacement, and the tests that should notice.
  ["transitions/transition", "reach.verify(end);", "", "faults"],
  ["transitions/transition", "reach.verify(start);", "", "options"],
  ["transitions/transition", "verifyJail?.();", "", "options"],
  ["transitions/transition", "request.prove?.(start, end);", "", "faults"],
  ["transitions/transition", " && !request.jail?.entered", "", "options"],
  ["transitions/transition", "if (!obstacle) continue;", "continue;", "refusals"],
  ["transitions/transition", "plan(end, start, request)", "[]", "refusals"],
  ["transitions/transition", "if (Bun.isMainThread) return;", "return;", "refusals"],
  ["transitions/drop", "exitIfUncaught(error);", ";", "servers"],
  ["transitions/proc-uid", ", prove: proveUidsGone", "", "faults"],
  ["model/state", '["uid", "gid"] as const', '["uid"]', "faults"],
  ["model/state", '["uid", "gid"] as const', '["gid"]', "faults"],
  ["model/state", " && a.saved === b.saved", "", "faults"],
  ["model/state", "a.real === b.real && ", "", "faults"],
  ["model/state", " && a.effective === b.effective", "", "faults"],
  ["model/state", " && a.fs === b.fs", "", "faults"],
  ["model/state", "!sameList(actual.groups, wanted.groups)", "false", "faults"],
  ["model/state", '["permitted", ', "[", "faults"],
  ["model/state", '"effective", "inheritable"', '"inheritable"', "faults"],
  ["model/state", '"inheritable", "ambient"', '"ambient"', "faults"],
  ["model/state", '"ambient", "bounding"', '"bounding"', "faults"],
  ["model/state", ', "bounding"]', "]", "faults"],
  ["model/state", "actual.noNewPrivs !== wanted.noNewPrivs", "false", "faults"],
  [
    "linux/check",
    "snapshot().filter(problem)",
    "snapshot().filter(({ tid }) => tid === tasks.caller).filter(problem)",
    "faults",
  ],
  ["transitions/transition", " && !hasLostId", "", "namespaces"],
  ["transitions/transition", "if (lost) throw", "if (false) throw", "namespaces"],
  ["transitions/transition", "if (unsettable) throw", "if (false) throw", "namespaces"],
  ["linux/namespace", "&& !known()[part]", "&& false", "namespaces"],
  ["linux/all-threads", "this.#mustSucceed.includes(tid)", "false", "namespaces"],
  ["linux/tasks", "count < 1", "false", "faults"],
  ["linux/tasks", "threads.length === count", "true", "faults"],
  ["linux/all-threads", "if (result === wanted.securebits) continue;", "continue;", "faults"],
  ["linux/all-threads", "const answers = this.#setsSecurebits", "const answers = false", "faults"],
  ["linux/all-threads", "this.#check((state) => difference(state, asShown(start)));", ";", "refusals"],
  ["linux/all-threads", " || !shareCapabilities(this.#tasks.list())", "", "refusals"],
  ["linux/all-threads", "if (!this.#agreed) this.#checkSameAnswer(call);", "", "faults"],
  ["linux/all-threads", "if (calls.some((call) => !call.spread)) loadHandler();", "", "refusals"],
  [
    "linux/all-threads",
    "this.#foreign?.includes(thread)",
    "this.#foreign && thread.tid !== this.#tasks.caller",
    "foreign",
  ],
  ["linux/foreign", "if (waited < PASSING_MS) continue;", "", "foreign"],
  ["linux/foreign", "suspects.filter(isSettled)", "suspects", "foreign"],
  ["linux/foreign", "bits !== 0n && ", "", "foreign"],
  ["linux/foreign", '.startsWith("S")', '[0] !== "R"', "foreign"],
  ["linux/every-thread", "due.length === 0 && tids.length === count", "pass > 0", "threads"],
  ["linux/reach", "kind && readFsId(kind) !== raw[1]", "false", "faults"],
  ["linux/reach", "if (problem) throw", "if (false) throw", "faults"],
  ["linux/flags", "read() !== value", "false", "faults"],
  ["linux/flags", "signal[0] === -1", "false", "faults"],
  ["linux/jail", '["root", "cwd"]', '["root"]', "faults"],
  ["linux/jail", '["root", "cwd"]', '["cwd"]', "options"],
  [
    "linux/jail",
    "found === ENOENT || found === ESRCH) return",
    "typeof found === 'number') continue; void",
    "options",
  ],
  ["linux/newcomers", "checkThreads(tasks,", "void (tasks,", "faults"],
  ["linux/newcomers", "putRight(tasks, old);", "", "files"],
];

for (const [file, text, replacement, tests] of MUTANTS) {
  rootTest(
    `${file}: ${text} -> ${replacement}`,
    async () => {
      const cwd = folder();
      for (const name of ["src", "tests", "docs", "package.json", "bunfig.toml"]) {
        cpSync(join(checkout, name), join(cwd, name), { recursive: true });
      }
      symlinkSync(join(checkout, "node_modules"), join(cwd, "node_modules"));
      const path = join(cwd, `src/${file}.ts`);
      const source = readFileSync(path, "utf8");
      expect(source.split(text)).toHaveLength(2);
      writeFileSync(path, source.replace(text, replacement));
      // A mutant that doesn't parse would fail every test, and prove nothing.
      expect(
        (await exec(["bun", "-e", 'require("./src/index.ts").Credentials.current()'], { cwd })).output,
      ).toBe("");
      // Its stage goes inside this one, since --bail skips the clean-up.
      const env = { STAGE_PARENT: cwd };
      const { status, output } = await exec(["bun", "test", "--bail", `./tests/suite/${tests}.test.ts`], {
        cwd,
        env,
        timeout: 200_000,
      });
      expect([status, output.includes("(fail)")]).toEqual([1, true]);
    },
    240_000,
  );
}
