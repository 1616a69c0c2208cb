// The command's tests, with another shell as /bin/sh. The suite itself has Debian's, which is dash.
import { expect } from "bun:test";
import { commandTests } from "../support/command.ts";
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
      expect(await commandTests(start, flags)).toMatchObject({
        status: 0,
        output: expect.stringMatching(/^ \d{3} pass$/m),
      });
    },
    300_000,
  );
}
