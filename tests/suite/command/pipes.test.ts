// The user can reopen an unnamed pipe on a standard stream, as /dev/stdout, and nothing more.
import { expect } from "bun:test";
import { statSync } from "node:fs";
import { launch } from "../../support/command.ts";
import { rootTest } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";

// Descriptor 4 stands for 2, which is closed for each attempt to keep it quiet.
const TRY_EACH = `exec 4>&2; for fd in 0 1 4; do
    (: < /dev/fd/$fd) 2>&- && echo read $fd
    (: >> /dev/fd/$fd) 2>&- && echo write $fd
  done; true`;
const THREE_PIPES = ["sh", "-c", 'echo in | { "$@" 2>&1 >&3 3>&- | cat; } 3>&1 | cat', "sh"];

for (const user of ["app", "app:0"]) {
  rootTest(`${user} can reopen each pipe in the direction in which it is open, and in no other`, async () => {
    expect((await launch([user, "sh", "-c", TRY_EACH], { start: THREE_PIPES })).output).toBe(
      "read 0\nwrite 1\nwrite 4\n",
    );
  });
}

rootTest("what the user writes to /dev/stderr arrives", async () => {
  const start = ["sh", "-c", '"$@" 2>&1 | cat', "sh"];
  expect((await launch(["app", "sh", "-c", "echo hi > /dev/stderr"], { start })).stdout).toBe("hi\n");
});

rootTest("a file, a named pipe and a device keep their modes", async () => {
  const cwd = folder();
  const script = 'umask 077; mkfifo fifo; mknod null c 1 3; "$@" <> fifo > file 2> null';
  expect((await launch(["app", "true"], { cwd, start: ["sh", "-ec", script, "sh"] })).status).toBe(0);
  expect(["fifo", "file", "null"].map((name) => statSync(`${cwd}/${name}`).mode & 0o777)).toEqual([
    0o600, 0o600, 0o600,
  ]);
});
