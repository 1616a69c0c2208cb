// Threads that have only just started, in a process that has few descriptors left.
import { expect } from "bun:test";
import { bare, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

function crowded(library, witness, [call, free]) {
  const { fs } = witness;
  const [native, before] = [witness.native(), witness.states()];
  // The first call compiles the handler, and the first lookup loads NSS.
  const user = library.resolveIdentity("5:5");
  library.withUser(user, () => {});
  const held = [];
  while (witness.attempt(() => held.push(fs.openSync("/dev/null"))).code === "ok");
  for (const fd of held.splice(0, free)) fs.closeSync(fd);
  const start = () => Array.from({ length: 32 }, () => native.idle());
  // A body opens files, and starts more threads.
  const body = () => start(fs.readFileSync("/dev/null"));
  // A tick may end just after the threads have started, so a scope gets several turns.
  const [turns, argument] = call === "dropPrivileges" ? [1, { noNewPrivs: true, env: false }] : [4, body];
  for (let turn = 0; turn < turns; turn++) {
    start();
    library[call](user, argument);
  }
  const left = witness.attempt(() =>
    held.push(...Array.from({ length: free }, () => fs.openSync("/dev/null"))),
  );
  for (const fd of held) fs.closeSync(fd);
  return { before, after: witness.states(), left: left.code };
}

for (const call of ["withUser", "withFilesystemUser", "dropPrivileges"]) {
  for (const free of [8, 2]) {
    rootTest(`${call} works beside 32 new threads, with ${free} descriptors free`, async () => {
      const { before, after, left } = await run([...starts.root, "prlimit", "--nofile=256"], crowded, [
        call,
        free,
      ]);
      expect(after).toMatchObject(call === "dropPrivileges" ? [bare(5)] : before);
      expect(left).toBe("ok");
    });
  }
}
