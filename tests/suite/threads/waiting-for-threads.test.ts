// Waits for other threads: a pause of the process doesn't count against them, and a thread that dies doesn't hang them.
import { expect } from "bun:test";
import { bare, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

rootTest("a restore outlasts a pause while it waits for a slow thread", async () => {
  const { before, after, status } = await run(starts.root, async (library, witness) => {
    const [native, before] = [witness.native(), witness.states()];
    // The pause is longer than a thread may be silent, and falls in the four seconds that this one takes.
    const pause = Bun.spawn(["sh", "-ec", "sleep 0.5; kill -STOP $PPID; sleep 2.5; kill -CONT $PPID"]);
    library.withUser("5:5", () => native.slow() && Bun.sleepSync(20));
    return { before, after: witness.states(), status: await pause.exited };
  });
  expect([after, status]).toEqual([before, 0]);
});

// These stop the process at a chosen step: `when` is asked at each path that the library opens.
const pausing = (when, body) => `(library, witness) => {
  const [native, { from }] = [witness.native(), Buffer];
  let [tid, pauses] = [0, 0];
  const pause = () => pauses++ || Bun.spawnSync(["sh", "-c", "kill -STOP $PPID; sleep 2.5; kill -CONT $PPID"]);
  Buffer.from = (...args) => ((${when})(args[0]), from(...args));
  ${body}
  Buffer.from = from;
  return { pauses, states: witness.states() };
}`;

rootTest("a pause doesn't end the wait for a stray thread to go", async () => {
  const when = `(path) => { if (path === tid + "/status\\0" && ++looks > 2) looks === 3 ? pause() : native.leave(); }`;
  const body = `let looks = 0; witness.syscall("setfsgid", 9); tid = native.guest(); witness.syscall("setfsgid", 0);
    library.dropPrivileges("5:5");`;
  expect(await run(starts.root, pausing(when, body))).toMatchObject({ pauses: 1, states: [bare(5)] });
});

rootTest("a pause doesn't end the wait for the threads to settle", async () => {
  const when = `(path) => {
    if (path !== tid + "/status\\0" || ++looks > 4) return;
    if (looks === 3) pause();
    for (native.leave(); witness.fs.existsSync("/proc/self/task/" + tid); ) Bun.sleepSync(1);
    tid = native.guest();
  }`;
  const body = `let looks = 0; tid = native.guest(); library.dropPrivileges("5:5");`;
  expect(await run(starts.root, pausing(when, body))).toMatchObject({ pauses: 1, states: [bare(5)] });
});

rootTest("a pause doesn't make a thread that blocks signals in passing look foreign", async () => {
  const when = `(path) => { if (path === tid + "/status\\0" && ++looks === 2) pause(); if (looks === 4 && looks++) native.hear(); }`;
  const body = `let looks = 0; tid = native.deaf();
    library.dropPrivileges("1000:1000", { groups: "keep", allowForeignThreads: true });
    if (looks < 5) throw new Error("It was decided at the first look after the pause.");`;
  expect(await run(starts.ambient(), pausing(when, body))).toMatchObject({
    pauses: 1,
    states: [{ prm: "0" }],
  });
});

for (const [habit, call, state] of [
  ["killedBySetfsgid", "library.setFsGid(5)", { gid: [0, 0, 0, 5] }],
  ["killedByCapset", 'library.dropCapabilities({ keepCapabilities: ["CAP_SYS_ADMIN"] })', { prm: "200000" }],
  ["killedByFutex", "for (let gid = 200; gid >= 5; gid--) library.setFsGid(gid)", { gid: [0, 0, 0, 5] }],
]) {
  rootTest(`a call finishes although a thread is ${habit} in the handler`, async () => {
    const body = `(library, witness) => {
      const tid = witness.native().${habit}();
      ${call};
      return [witness.threads().some((thread) => thread.tid === tid), witness.states()];
    }`;
    const [isAlive, states] = await run(state.prm ? starts.ambient("sys_admin") : starts.root, body);
    expect(states).toMatchObject([state]);
    // Only the last thread to answer wakes the driver.
    if (habit !== "killedByFutex") expect(isAlive).toBe(false);
  });
}
