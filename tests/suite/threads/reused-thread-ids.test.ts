// A new thread that gets the number of an old one, as after the kernel's counter has wrapped.
import { expect } from "bun:test";
import { all, bare, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

// One of the engine's own threads may take the number first, and then the case is tried again.
async function withReuse(body, argument, start = starts.root) {
  for (let tries = 0; tries < 10; tries++) {
    const seen = await run([...starts.ownProcesses, ...start], body, argument);
    if (seen.wasReused) return seen;
  }
  throw new Error("No thread got the old number.");
}

for (const place of ["the last", "an earlier one"]) {
  rootTest(`withFilesystemUser restores a thread that takes the number of ${place}`, async () => {
    const body = (library, witness, isLast) => {
      const native = witness.native();
      // The engine starts its own threads early, and none should give the swap away by changing the count.
      for (let round = 0; round < 3000; round++)
        library.withFilesystemUser("5:5", () => witness.fs.existsSync("/"));
      const [guest, before] = [native.guest(), witness.states()];
      if (!isLast) native.idle();
      const tid = library.withFilesystemUser("1234:1234", () => {
        witness.freeNumber(native, guest);
        return native.idle();
      });
      return { wasReused: tid === guest, before, after: witness.states() };
    };
    const { before, after } = await withReuse(body, place === "the last");
    expect(after).toEqual(before);
  });
}

rootTest("a thread that takes the number of one that has answered is asked too", async () => {
  const { states } = await withReuse((library, witness) => {
    const native = witness.native();
    const [guest, { set }] = [native.guest(), Map.prototype];
    let tid = 0;
    // This runs as the guest's answer is noted. Only the new thread has the old gid then.
    Map.prototype.set = function (key, value) {
      if (!tid && value?.syscall === "setfsgid" && value.task.tid === guest) {
        witness.freeNumber(native, guest);
        witness.syscall("setfsgid", 0);
        tid = native.idle();
        witness.syscall("setfsgid", 5);
      }
      return set.call(this, key, value);
    };
    library.setFsGid(5);
    return { wasReused: tid === guest, states: witness.states() };
  });
  expect(states).toMatchObject([{ uid: all(0), gid: [0, 0, 0, 5] }]);
});

for (const when of ["just now", "earlier"]) {
  rootTest(`a read-back doesn't take a new thread for the one that it listed ${when}`, async () => {
    const { code } = await withReuse((library, witness, when) => {
      const native = witness.native();
      for (let round = 0; round < 300; round++) library.inspectThreads();
      const [guest, { from }] = [native.guest(), Buffer];
      if (when === "earlier") library.withUser("5:5", () => {});
      let tid = 0;
      let isGuestRead = false;
      // This runs at each path that is opened. Either way it leaves a stray thread that was never listed.
      Buffer.from = (...args) => {
        const isGuests = args[0] === `${guest}/status\0`;
        if (!tid && (when === "earlier" ? isGuestRead : isGuests)) {
          tid = -1;
          if (isGuests) native.stubborn();
          witness.freeNumber(native, guest);
          tid = isGuests ? native.idle() : native.stubborn();
        }
        isGuestRead = isGuests;
        return from(...args);
      };
      const { code } = witness.attempt(() => library.setGroupIds({ real: 0 }));
      return { wasReused: tid === guest, code };
    }, when);
    expect(code).toBe("ERR_VERIFICATION_FAILED");
  });
}

rootTest("a thread that takes a foreign thread's number isn't passed over", async () => {
  const { states } = await withReuse(
    (library, witness) => {
      const native = witness.native();
      const guest = native.deafGuest();
      library.dropCapabilities({
        keepCapabilities: ["CAP_SYS_ADMIN", "CAP_DAC_OVERRIDE"],
        allowForeignThreads: true,
      });
      witness.freeNumber(native, guest);
      const tid = native.dozingThenHearing();
      library.dropCapabilities({ allowForeignThreads: true });
      return { wasReused: tid === guest, states: witness.states() };
    },
    null,
    starts.ambient("sys_admin", "dac_override"),
  );
  expect(states).toMatchObject([bare(1000, 1000, [27])]);
});

rootTest(
  "when the kernel drops its cache, withFilesystemUser leaves an old foreign thread alone",
  async () => {
    const { before, after, inodes } = await run(
      [...starts.ownProcesses, ...starts.root],
      async (library, witness) => {
        await witness.startForeignThread();
        const { tid } = witness.threads().find(({ name }) => name.startsWith("iou-sqp"));
        const inode = () => witness.fs.statSync(`/proc/self/task/${tid}`).ino;
        const [before, first] = [witness.states(), inode()];
        library.withFilesystemUser("5:5", () => witness.dropProcCache());
        return { before, after: witness.states(), inodes: new Set([first, inode()]).size };
      },
    );
    expect([after, inodes]).toEqual([before, 2]);
  },
);

// A list that lacked it would take it for a thread of the body's, and give it the caller's identity.
for (const isSwap of [false, true]) {
  const how = isSwap ? "takes the place of a listed one" : "starts";
  rootTest(`a thread that ${how} while the threads are listed keeps its own identity`, async () => {
    const body = (library, witness, isSwap) => {
      const native = witness.native();
      for (let round = 0; round < 3000; round++) library.withFilesystemUser("5:5", () => {});
      const [guest, last, { from }] = [native.guest(), native.idle(), Buffer];
      Bun.sleepSync(20);
      let tid = 0;
      // This runs once the folder has been read, as the last thread in it is looked at.
      Buffer.from = (...args) => {
        if (!tid && args[0] === `${last}/stat\0`) {
          if (isSwap) native.leave();
          while (isSwap && witness.fs.existsSync(`/proc/self/task/${guest}`)) Bun.sleepSync(1);
          tid = native.otherUser();
        }
        return from(...args);
      };
      // The body starts a thread, so that the list can't pass for unchanged.
      library.withFilesystemUser("5:5", () => native.idle());
      return witness.threads().find((thread) => thread.tid === tid)?.state.uid;
    };
    expect(await run(starts.root, body, isSwap)).toEqual([0, 0, 0, 1234]);
  });
}
