// A new thread that gets the number of an old one, as after the kernel's counter has wrapped.
import { expect } from "bun:test";
import { all, bare, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

const OWN_NUMBERS = ["unshare", "-pf", "--kill-child", "--mount-proc"];

// One of the engine's own threads may take the number first, and then the case is tried again.
async function withReuse(body, argument, start = starts.root) {
  for (let tries = 0; tries < 10; tries++) {
    const seen = await run([...OWN_NUMBERS, ...start], body, argument);
    if (seen.wasReused) return seen;
  }
  throw new Error("No thread got the old number.");
}

for (const place of ["the last", "an earlier one"]) {
  rootTest(`withFilesystemUser restores a thread that takes the number of ${place}`, async () => {
    const body = (p, w, isLast) => {
      const native = w.native();
      // The engine starts its own threads early, and none should give the swap away by changing the count.
      for (let round = 0; round < 3000; round++) p.withFilesystemUser("5:5", () => w.fs.existsSync("/"));
      const [guest, before] = [native.guest(), w.states()];
      if (!isLast) native.idle();
      const tid = p.withFilesystemUser("1234:1234", () => {
        w.freeNumber(native, guest);
        return native.idle();
      });
      return { wasReused: tid === guest, before, after: w.states() };
    };
    const { before, after } = await withReuse(body, place === "the last");
    expect(after).toEqual(before);
  });
}

rootTest("a thread that takes the number of one that has answered is asked too", async () => {
  const { states } = await withReuse((p, w) => {
    const native = w.native();
    const [guest, { set }] = [native.guest(), Map.prototype];
    let tid = 0;
    // This runs as the guest's answer is noted. Only the new thread has the old gid then.
    Map.prototype.set = function (key, value) {
      if (!tid && value?.syscall === "setfsgid" && parseInt(key, 10) === guest) {
        w.freeNumber(native, guest);
        w.syscall("setfsgid", 0);
        tid = native.idle();
        w.syscall("setfsgid", 5);
      }
      return set.call(this, key, value);
    };
    p.setFsGid(5);
    return { wasReused: tid === guest, states: w.states() };
  });
  expect(states).toMatchObject([{ uid: all(0), gid: [0, 0, 0, 5] }]);
});

rootTest("a read-back doesn't take a new thread for the one that it listed", async () => {
  const { code } = await withReuse((p, w) => {
    const native = w.native();
    for (let round = 0; round < 300; round++) p.inspectThreads();
    const [guest, { from }] = [native.guest(), Buffer];
    let tid = 0;
    // This runs after the count, as the guest is about to be read. It leaves a stray thread that was never listed.
    Buffer.from = (...args) => {
      if (!tid && args[0] === `${guest}/status\0`) {
        tid = -1;
        native.stubborn();
        w.freeNumber(native, guest);
        tid = native.idle();
      }
      return from(...args);
    };
    const { code } = w.attempt(() => p.setGroupIds({ real: 0 }));
    return { wasReused: tid === guest, code };
  });
  expect(code).toBe("ERR_VERIFICATION_FAILED");
});

rootTest("a thread that takes a foreign thread's number isn't passed over", async () => {
  const { states } = await withReuse(
    (p, w) => {
      const native = w.native();
      const guest = native.deafGuest();
      p.dropCapabilities({
        keepCapabilities: ["CAP_SYS_ADMIN", "CAP_DAC_OVERRIDE"],
        allowForeignThreads: true,
      });
      w.freeNumber(native, guest);
      const tid = native.dozingThenHearing();
      p.dropCapabilities({ allowForeignThreads: true });
      return { wasReused: tid === guest, states: w.states() };
    },
    null,
    starts.ambient("sys_admin", "dac_override"),
  );
  expect(states).toMatchObject([bare(1000, 1000, [27])]);
});

rootTest(
  "when the kernel drops its cache, withFilesystemUser leaves an old foreign thread alone",
  async () => {
    const { before, after, inodes } = await run([...OWN_NUMBERS, ...starts.root], async (p, w) => {
      await w.startForeignThread();
      const inode = () => w.fs.statSync(`/proc/self/task/${w.threads().at(-1).tid}`).ino;
      const [before, first] = [w.states(), inode()];
      // Remounting empties the cache of this /proc alone.
      p.withFilesystemUser("5:5", () => w.syscall("mount", 0, new TextEncoder().encode("/proc\0"), 0, 32, 0));
      return { before, after: w.states(), inodes: new Set([first, inode()]).size };
    });
    expect([after, inodes]).toEqual([before, 2]);
  },
);
