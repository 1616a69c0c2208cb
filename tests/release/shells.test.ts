// The command's tests, with another shell as /bin/sh. The suite itself has Debian's, which is dash.
import { expect } from "bun:test";
import { commandTests } from "../support/command.ts";
import { rootTest } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

for (const shell of ["busybox", "bash"]) {
  rootTest(
    `the command works with ${shell} as /bin/sh`,
    async () => {
      const start = starts.inside("-m", `mount --bind $(command -v ${shell}) /bin/sh`);
      expect(await commandTests(start)).toMatchObject({ status: 0 });
    },
    300_000,
  );
}
