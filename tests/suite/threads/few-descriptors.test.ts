// Threads that have only just started, in a process that has few descriptors left.
import { expect } from "bun:test";
import { bare, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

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
  // The library's wait for the tick, which it reaches only if it meets a thread that is still young.
  const { of } = BigInt64Array;
  let waits = 0;
  BigInt64Array.of = (...args) => {
    if (args.length === 2 && args[1] === 10_000_000n) waits++;
    return of.apply(BigInt64Array, args);
  };
  start();
  library[call](user, call === "dropPrivileges" ? { noNewPrivs: true, env: false } : body);
  const left = witness.attempt(() =>
    held.push(...Array.from({ length: free }, () => fs.openSync("/dev/null"))),
  );
  for (const fd of held) fs.closeSync(fd);
  return { before, after: witness.states(), left: left.code, waits };
}

// The tick may end just after the threads have started. Each try is judged, and one has to reach the wait.
async function untilItWaits(call, free, judge) {
  for (let tries = 0; tries < 100; tries++) {
    const seen = await run([...starts.root, "prlimit", "--nofile=256"], crowded, [call, free]);
    judge(seen);
    if (seen.waits > 0) return;
  }
  throw new Error("No thread was young enough to be waited for.");
}

for (const call of ["withUser", "withFilesystemUser", "dropPrivileges"]) {
  for (const free of [8, 2]) {
    rootTest(`${call} works beside 32 new threads, with ${free} descriptors free`, () =>
      untilItWaits(call, free, ({ before, after, left }) => {
        expect(after).toMatchObject(call === "dropPrivileges" ? [bare(5)] : before);
        expect(left).toBe("ok");
      }),
    );
  }
}

rootTest("with no descriptor free, a scope can't end, says so, and the process stays the user", async () => {
  const body = (library, witness) => {
    const held = [];
    const fill = () => {
      while (witness.attempt(() => held.push(witness.fs.openSync("/dev/null"))).code === "ok");
    };
    const error = witness.attempt(() => library.withUser("5:5", fill));
    for (const fd of held) witness.fs.closeSync(fd);
    return [error, witness.states()];
  };
  expect(await run([...starts.root, "prlimit", "--nofile=256"], body)).toMatchObject([
    { code: "EMFILE", rolledBack: false },
    [{ uid: [5, 5, 0, 5] }],
  ]);
});
