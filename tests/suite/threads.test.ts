// The every-thread call, against native threads.
import { expect } from "bun:test";
import { all, bare, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

rootTest("it reaches a thread that blocks every signal it can", async () => {
  const seen = await run(starts.root, (p, w) => {
    const tid = w.native().masked();
    const [, blocked] = w.fs.readFileSync(`/proc/self/task/${tid}/status`, "utf8").match(/SigBlk:\t(.*)/);
    p.setFsUid(5);
    return [blocked, w.states()];
  });
  expect(seen).toMatchObject(["fffffffe7ffbfeff", [{ uid: [0, 0, 0, 5] }]]);
});

rootTest("it catches short-lived threads that each start a successor", async () => {
  const { rounds, generations, last } = await run(starts.noFixup, (p, w) => {
    const native = w.native();
    const stateOf = (tid) => w.threads().find((thread) => thread.tid === tid).state;
    const rounds = Array.from({ length: 40 }, (_, at) => {
      native.chain();
      p.setFsUid(at + 1);
      return stateOf(native.stop()).uid[3];
    });
    native.chain();
    p.dropPrivileges("5:5", { noNewPrivs: true });
    return { rounds, generations: native.generations(), last: stateOf(native.stop()) };
  });
  expect(rounds).toEqual(Array.from({ length: 40 }, (_, at) => at + 1));
  expect(generations).toBeGreaterThan(80);
  expect(last).toMatchObject({ ...bare(5), nnp: true });
});

rootTest("it times out naming a silent thread, whose late answer does nothing", async () => {
  const { tid, error, before, after, late, next } = await run(starts.root, (p, w) => {
    const native = w.native();
    const tid = native.deaf();
    const outcome = w.around(() => p.setFsUid(5));
    Bun.gc(true);
    native.hear();
    return { tid, ...outcome, late: w.states(), next: p.setFsGid(6) && w.states() };
  });
  const message = expect.stringMatching(new RegExp(`thread ${tid} .* did not answer`));
  expect(error).toMatchObject({ code: "ERR_VERIFICATION_FAILED", message, rolledBack: true });
  expect([after, late]).toEqual([before, before.states]);
  expect(next).toMatchObject([{ uid: all(0), gid: [0, 0, 0, 6] }]);
});

rootTest("it leaves process.setuid and the application's signal handlers working", async () => {
  const seen = await run(starts.root, async (p, w) => {
    const handler = (signal) => {
      const action = new Uint32Array(8);
      w.syscall("rt_sigaction", signal, 0, action, 8);
      return `${action.slice(0, 2)}`;
    };
    const handlers = () => Array.from({ length: 64 }, (_, at) => handler(at + 1));
    const caught = new Promise((resolve) => process.on("SIGUSR2", resolve));
    const before = handlers();
    p.withoutPrivileges(() => process.kill(process.pid, "SIGUSR2"));
    const after = handlers();
    process.setuid(5);
    return [Bun.deepEquals(before, after), await caught, w.states()];
  });
  expect(seen).toMatchObject([true, "SIGUSR2", [{ uid: all(5) }]]);
});

rootTest("libc's own use of the signal works in the middle of a round", async () => {
  const calls = await run(starts.root, async (p, w) => {
    const native = w.native();
    const inWorker = await w.worker();
    const calls = inWorker((_, w) => Array.from({ length: 300 }, () => w.libc.setresuid(0, 0, 0)).length);
    native.idle();
    let done = false;
    calls.then(() => (done = true));
    for (let gid = 1; !done; gid++) await Bun.sleep(0, p.setFsGid(gid));
    return calls;
  });
  expect(calls).toBe(300);
});

rootTest("it leaves errno alone on a thread whose call fails", async () => {
  const seen = await run(starts.root, async (p, w) => {
    const inWorker = await w.worker();
    // The spinning thread inherits the Worker's filter.
    await inWorker((_, w) => {
      w.sabotage("setfsgid", 13, { args: [6], everyThread: false });
      globalThis.native = w.native();
      globalThis.native.spinOnErrno();
    });
    return [
      w.attempt(() => p.setFsGid(6)),
      await inWorker(() => Bun.sleep(20).then(globalThis.native.errnoChanges)),
    ];
  });
  expect(seen).toMatchObject([{ code: "EACCES", rolledBack: true }, 0]);
});

for (const habit of ["slow", "slowAndMasked"]) {
  rootTest(`a restore waits for a thread that is ${habit}`, async () => {
    const body = (p, w, habit) => {
      const before = w.states();
      p.withUser("5:5", () => w.native()[habit]() && Bun.sleepSync(50));
      return [before, w.states()];
    };
    const [before, after] = await run(starts.root, body, habit);
    expect(after).toEqual(before);
  });
}

rootTest("a restore that a thread stood in the way of can be tried again", async () => {
  const seen = await run(starts.root, (p, w) => {
    const [native, before, scope] = [w.native(), w.states(), p.actAs("5:5")];
    native.deaf();
    const { code } = w.attempt(scope.restore);
    native.hear();
    return { code, before, after: scope.restore() && w.states() };
  });
  expect(seen).toMatchObject({ code: "ERR_VERIFICATION_FAILED", after: seen.before });
});

rootTest("a filter on tgkill doesn't make threads look as if they had ended", async () => {
  const states = await run(starts.root, (p, w) => w.sabotage("tgkill", 1) ?? (p.setFsUid(5) && w.states()));
  expect(states).toMatchObject([{ uid: [0, 0, 0, 5] }]);
});

rootTest("one thread's securebits don't pass for those of all", async () => {
  const error = await run(starts.root, async (p, w) => {
    await w.worker();
    w.syscall("prctl", 28, 5);
    return w.attempt(() => p.withoutPrivileges(() => {}));
  });
  expect(error.message).toContain("securebits 0 instead of 5");
});
