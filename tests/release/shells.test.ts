// The tests of the command and of spawnAs, with another shell as /bin/sh. The suite itself has Debian's, which is dash.
import { expect } from "bun:test";
import { suiteTests } from "../support/command.ts";
import { rootTest } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

for (const [shell, flags] of [
  ["busybox", []],
  ["bash", []],
  // mksh reports a missing Bun itself, and its default PATH lacks the folder in which one test puts Bun.
  ["mksh", ["-t", '^(?!.*(no "bun" on PATH|without PATH, the usual))']],
]) {
  rootTest(
    `the command works with ${shell} as /bin/sh`,
    async () => {
      const start = starts.withShell(shell);
      expect(await suiteTests("command", start, flags)).toMatchObject({
        status: 0,
        output: expect.stringMatching(/^ \d{3} pass$/m),
      });
    },
    300_000,
  );

  rootTest(
    `jobs work with ${shell} as /bin/sh`,
    async () => {
      expect(await suiteTests("jobs", starts.withShell(shell))).toMatchObject({
        status: 0,
        output: expect.stringMatching(/^ \d{2} pass$/m),
      });
    },
    300_000,
  );
}
