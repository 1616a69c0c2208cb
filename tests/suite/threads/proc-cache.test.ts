// The kernel drops /proc's cache, which gives every live thread a new inode.
import { expect } from "bun:test";
import { bare, rootTest, run } from "../../support/harness.ts";
import { stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const evicting = (ms) => [
  ...starts.ownProcesses,
  "sh",
  "-c",
  `bun ${stage("support/evict.ts")} ${ms} > /dev/null 2>&1 & sleep 0.2; "$@"; exit`,
  "sh",
];

for (const [age, ms] of [
  ["has just started", 0],
  ["is older", 30],
]) {
  rootTest(`withFilesystemUser leaves the fsuid of a thread that ${age}`, async () => {
    const body = (library, witness, ms) => {
      const native = witness.native();
      const descriptors = witness.descriptors();
      const seen = Array.from({ length: 20 }, () => {
        const tid = native.otherUser();
        const inode = () => witness.fs.statSync(`/proc/self/task/${tid}`).ino;
        const first = inode();
        Bun.sleepSync(ms);
        library.withFilesystemUser("5:5", () => witness.dropProcCache());
        witness.dropProcCache();
        return `${witness.threads().find((thread) => thread.tid === tid).state.uid[3]} ${inode() !== first}`;
      });
      return [[...new Set(seen)], witness.descriptors() - descriptors];
    };
    expect(await run([...starts.ownProcesses, ...starts.root], body, ms)).toEqual([["1234 true"], 0]);
  });
}

rootTest(
  "a thread that takes a number within the tick in which the last one started is still new",
  async () => {
    const { tries, states } = await run([...starts.ownProcesses, ...starts.root], (library, witness) => {
      const native = witness.native();
      const startOf = (tid) =>
        witness.fs.readFileSync(`/proc/self/task/${tid}/stat`, "utf8").split(") ")[1].split(" ")[19];
      for (let round = 0; round < 300; round++) library.withFilesystemUser("5:5", () => {});
      for (let tries = 0; tries < 300; tries++) {
        const guest = native.guest();
        const old = `${guest} ${startOf(guest)}`;
        const tid = library.withFilesystemUser(
          "5:5",
          () => witness.freeNumber(native, guest) ?? native.idle(),
        );
        if (`${tid} ${startOf(tid)}` === old) return { tries, states: witness.states() };
      }
      return {};
    });
    expect(tries).toBeNumber();
    expect(states).toMatchObject([{ uid: [0, 0, 0, 0] }]);
  },
);

rootTest("allowForeignThreads passes over an io_uring thread", async () => {
  const left = await run([...evicting(20), ...starts.root], async (library, witness) => {
    await witness.startForeignThread();
    library.dropPrivileges("5:5", { allowForeignThreads: true, noNewPrivs: true });
    return witness.threads().flatMap(({ name, state }) => (state.prm === "0" ? [] : name));
  });
  expect(left).toEqual([expect.stringMatching(/^iou-sqp/)]);
});

rootTest("a silent thread is named", async () => {
  const body = (library, witness) => witness.native().deaf() && witness.attempt(() => library.setFsUid(5));
  expect(await run([...evicting(500), ...starts.root], body)).toMatchObject({
    message: expect.stringContaining("did not answer"),
    rolledBack: true,
  });
});

rootTest("withUser works in a loop", async () => {
  const seen = await run([...evicting(1), ...starts.root], (library, witness) => {
    const [native, before] = [witness.native(), witness.states()];
    for (let count = 0; count < 100; count++) native.idle();
    for (let round = 0; round < 50; round++) library.withUser("5:5", () => {});
    return { before, after: witness.states() };
  });
  expect(seen.after).toEqual(seen.before);
});

rootTest("a drop gives up an unmapped group", async () => {
  const states = await run([...evicting(1), ...starts.keepGroups()], (library, witness) => {
    const native = witness.native();
    for (let count = 0; count < 100; count++) native.idle();
    return library.dropPrivileges("5:5") && witness.states();
  });
  expect(states).toMatchObject([bare(5)]);
});
