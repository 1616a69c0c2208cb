// Threads that libc doesn't know, and threads of libc's that look like them.
import { expect } from "bun:test";
import { rootTest, run, runThrowing } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

rootTest("a foreign thread fails the drop by name, unless it is allowed", async () => {
  const body = async (library, witness, allowForeignThreads) => {
    await witness.startForeignThread();
    const drop = () => witness.attempt(() => library.dropPrivileges("5:5", { allowForeignThreads }));
    const errors = allowForeignThreads ? [drop(), drop()] : [drop()];
    return {
      errors,
      left: witness
        .threads()
        .filter(({ state }) => state.prm !== "0")
        .map(({ name }) => name),
    };
  };
  const message = expect.stringMatching(
    /thread \d+ \("iou-sqp-\d+"\) has uids 0\/0\/0\/0.*allowForeignThreads/,
  );
  expect((await runThrowing(starts.root, body, false)).errors).toMatchObject([
    { code: "ERR_VERIFICATION_FAILED", message, rolledBack: false },
  ]);
  for (const start of [starts.root, starts.noFixup]) {
    const left = [expect.stringMatching(/^iou-sqp/)];
    expect(await run(start, body, true)).toEqual({ errors: [{ code: "ok" }, { code: "ok" }], left });
  }
});

rootTest("allowForeignThreads excuses neither a thread of libc's nor the caller", async () => {
  const keeps = await runThrowing(starts.root, async (library, witness) => {
    await (await witness.worker())((_, witness) => witness.syscall("prctl", 8, 1));
    return witness.attempt(() => library.dropPrivileges("5:5", { allowForeignThreads: true }));
  });
  expect(keeps).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    message: expect.stringMatching(/Worker.*permitted set/),
  });
  const caller = await runThrowing(starts.root, (library, witness) => {
    witness.sabotage("setresgid", 0, { everyThread: false });
    return witness.attempt(() => library.dropPrivileges("5:5", { allowForeignThreads: true }));
  });
  expect(caller).toMatchObject({
    code: "ERR_VERIFICATION_FAILED",
    message: expect.stringContaining("the calling thread"),
  });
});

// In these drops only capabilities change, so libc doesn't wait for any thread.
for (const [habit, isForeign] of [
  ["busyThenDeaf", true],
  ["busyThenHearing", false],
  ["dozingThenHearing", false],
  ["spawningThenHearing", false],
]) {
  rootTest(`a thread that is ${habit} is ${isForeign ? "passed over" : "dropped"}`, async () => {
    const body = (library, witness, habit) => {
      const tid = witness.native()[habit]();
      library.dropPrivileges("1000:1000", { groups: "keep", allowForeignThreads: true });
      return [tid, witness.threads().flatMap(({ tid, state }) => (state.prm === "0" ? [] : [tid]))];
    };
    const [tid, privileged] = await run(starts.ambient(), body, habit);
    expect(privileged).toEqual(isForeign ? [tid] : []);
  });
}

for (const [name, setUp] of [
  ["a thread never comes to rest", (witness) => witness.native().busyAndDeaf()],
  [
    "the signals' numbers can't be learnt",
    (witness) => witness.native().deaf() && witness.sabotage("rt_sigprocmask", 0, { everyThread: false }),
  ],
]) {
  rootTest(`no thread is passed over if ${name}`, async () => {
    const body = `(library, witness) => {
      (${setUp})(witness);
      return witness.attempt(() => library.dropPrivileges("1000:1000", { groups: "keep", allowForeignThreads: true }));
    }`;
    const message = expect.stringContaining("did not answer");
    expect(await runThrowing(starts.ambient("sys_admin"), body)).toMatchObject({
      code: "ERR_VERIFICATION_FAILED",
      message,
    });
  });
}

rootTest("a thread that starts during the search for foreign ones is dropped", async () => {
  const { started, states } = await run(starts.ambient(), (library, witness) => {
    const { idle } = witness.native();
    const { from } = Buffer;
    let started = 0;
    // The engine starts threads in the middle of any code. This starts one at each path that is opened.
    Buffer.from = (...args) => {
      if (started < 30 && idle()) started++;
      return from(...args);
    };
    library.dropPrivileges("1000:1000", { groups: "keep", allowForeignThreads: true });
    return { started, states: witness.states() };
  });
  expect(started).toBe(30);
  expect(states).toMatchObject([{ prm: "0", amb: "0" }]);
});
