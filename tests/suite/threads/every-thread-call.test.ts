// The every-thread call, against native threads.
import { expect } from "bun:test";
import { all, bare, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

rootTest("it reaches a thread that blocks every signal it can", async () => {
  const seen = await run(starts.root, (library, witness) => {
    const tid = witness.native().masked();
    const [, blocked] = witness.fs
      .readFileSync(`/proc/self/task/${tid}/status`, "utf8")
      .match(/SigBlk:\t(.*)/);
    library.setFsUid(5);
    return [blocked, witness.states()];
  });
  expect(seen).toMatchObject(["fffffffe7ffbfeff", [{ uid: [0, 0, 0, 5] }]]);
});

rootTest("it catches short-lived threads that each start a successor", async () => {
  const { rounds, generations, last } = await run(starts.noFixup, (library, witness) => {
    const native = witness.native();
    const stateOf = (tid) => witness.threads().find((thread) => thread.tid === tid).state;
    const rounds = Array.from({ length: 40 }, (_, at) => {
      native.chain();
      library.setFsUid(at + 1);
      return stateOf(native.stop()).uid[3];
    });
    native.chain();
    library.dropPrivileges("5:5", { noNewPrivs: true });
    return { rounds, generations: native.generations(), last: stateOf(native.stop()) };
  });
  expect(rounds).toEqual(Array.from({ length: 40 }, (_, at) => at + 1));
  expect(generations).toBeGreaterThan(80);
  expect(last).toMatchObject({ ...bare(5), nnp: true });
});

rootTest("it times out naming a silent thread, whose late answer does nothing", async () => {
  const { tid, error, before, after, late, next } = await run(starts.root, (library, witness) => {
    const native = witness.native();
    const tid = native.deaf();
    const outcome = witness.around(() => library.setFsUid(5));
    Bun.gc(true);
    native.hear();
    return { tid, ...outcome, late: witness.states(), next: library.setFsGid(6) && witness.states() };
  });
  const message = expect.stringMatching(new RegExp(`thread ${tid} .* did not answer`));
  expect(error).toMatchObject({ code: "ERR_VERIFICATION_FAILED", message, rolledBack: true });
  expect([after, late]).toEqual([before, before.states]);
  expect(next).toMatchObject([{ uid: all(0), gid: [0, 0, 0, 6] }]);
});

rootTest("it leaves process.setuid and the application's signal handlers working", async () => {
  const seen = await run(starts.root, async (library, witness) => {
    const handler = (signal) => {
      const action = new Uint32Array(8);
      witness.syscall("rt_sigaction", signal, 0, action, 8);
      return `${action.slice(0, 2)}`;
    };
    const handlers = () => Array.from({ length: 64 }, (_, at) => handler(at + 1));
    const caught = new Promise((resolve) => process.on("SIGUSR2", resolve));
    const before = handlers();
    library.withoutPrivileges(() => process.kill(process.pid, "SIGUSR2"));
    const after = handlers();
    process.setuid(5);
    return [Bun.deepEquals(before, after), await caught, witness.states()];
  });
  expect(seen).toMatchObject([true, "SIGUSR2", [{ uid: all(5) }]]);
});

rootTest("libc's own use of the signal works in the middle of a round", async () => {
  const calls = await run(starts.root, async (library, witness) => {
    const native = witness.native();
    const inWorker = await witness.worker();
    const calls = inWorker(
      (_, witness) => Array.from({ length: 300 }, () => witness.libc.setresuid(0, 0, 0)).length,
    );
    native.idle();
    let done = false;
    calls.then(() => (done = true));
    for (let gid = 1; !done; gid++) await Bun.sleep(0, library.setFsGid(gid));
    return calls;
  });
  expect(calls).toBe(300);
});

rootTest("it leaves errno alone on a thread whose call fails", async () => {
  const seen = await run(starts.root, async (library, witness) => {
    const inWorker = await witness.worker();
    // The spinning thread inherits the Worker's filter.
    await inWorker((_, witness) => {
      witness.sabotage("setfsgid", 13, { args: [6], everyThread: false });
      globalThis.native = witness.native();
      globalThis.native.spinOnErrno();
    });
    return [
      witness.attempt(() => library.setFsGid(6)),
      await inWorker(() => Bun.sleep(20).then(globalThis.native.errnoChanges)),
    ];
  });
  expect(seen).toMatchObject([{ code: "EACCES", rolledBack: true }, 0]);
});

for (const habit of ["slow", "slowAndMasked"]) {
  rootTest(`a restore waits for a thread that is ${habit}`, async () => {
    const body = (library, witness, habit) => {
      const before = witness.states();
      library.withUser("5:5", () => witness.native()[habit]() && Bun.sleepSync(50));
      return [before, witness.states()];
    };
    const [before, after] = await run(starts.root, body, habit);
    expect(after).toEqual(before);
  });
}

rootTest("a restore that a thread stood in the way of can be tried again", async () => {
  const seen = await run(starts.root, (library, witness) => {
    const [native, before, scope] = [witness.native(), witness.states(), library.actAs("5:5")];
    native.deaf();
    const { code } = witness.attempt(scope.restore);
    native.hear();
    return { code, before, after: scope.restore() && witness.states() };
  });
  expect(seen).toMatchObject({ code: "ERR_VERIFICATION_FAILED", after: seen.before });
});

rootTest("a filter on tgkill doesn't make threads look as if they had ended", async () => {
  const states = await run(
    starts.root,
    (library, witness) => witness.sabotage("tgkill", 1) ?? (library.setFsUid(5) && witness.states()),
  );
  expect(states).toMatchObject([{ uid: [0, 0, 0, 5] }]);
});

rootTest("one thread's securebits don't pass for those of all", async () => {
  const error = await run(starts.root, async (library, witness) => {
    await witness.worker();
    witness.syscall("prctl", 28, 5);
    return witness.attempt(() => library.withoutPrivileges(() => {}));
  });
  expect(error.message).toContain("securebits 0 instead of 5");
});
