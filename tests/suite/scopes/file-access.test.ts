// Each way to borrow an identity, against real files.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { join } from "node:path";
import { rootTest, run } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

function files() {
  const path = folder({ locked: "", group27: "", group7: "" });
  chmodSync(path, 0o777);
  chmodSync(join(path, "locked"), 0);
  for (const gid of [7, 27]) {
    chownSync(join(path, `group${gid}`), 1, gid);
    chmodSync(join(path, `group${gid}`), 0o040);
  }
  return path;
}

const every = (code) => ({ sync: code, promises: code, file: code, write: code, shell: code, worker: code });

const STARTS = [
  ["root", starts.extraGroups, 0],
  ["no_setuid_fixup", starts.noFixup, 0],
  ["ambient capabilities", starts.ambient("dac_override"), 1000],
];

const SCOPES = {
  withUser: (library, body) => library.withUser("5:6", body),
  actAs: async (library, body) => {
    const scope = library.actAs("5:6");
    return body().finally(scope[Symbol.dispose]);
  },
  withoutPrivileges: (library, body) => library.withoutPrivileges(body),
  setFsUid: async (library, body) => {
    const { uid, gid } = library.Credentials.current();
    library.setFsGid(6);
    library.setFsUid(5);
    return body().finally(() => [library.setFsUid(uid.fs), library.setFsGid(gid.fs)]);
  },
};

const probe = async (library, witness, path, enter) => {
  const early = await witness.worker();
  const locked = `${path}/locked`;
  const before = [await witness.access(locked, early), witness.states()];
  const inside = await enter(library, async () => {
    witness.fs.writeFileSync(`${path}/sync`, "");
    await witness.fs.promises.writeFile(`${path}/async`, "");
    return {
      access: await witness.access(locked, early),
      owners: ["sync", "async"]
        .map((name) => witness.fs.statSync(`${path}/${name}`))
        .map(({ uid, gid }) => `${uid}:${gid}`),
      fsAccess: witness.attempt(() => witness.fs.accessSync(locked, 4)).code,
      childReads: Bun.spawnSync(["sh", "-c", `head -c1 ${locked}`]).success,
      child: witness.child(),
    };
  });
  return { before, inside, after: [await witness.access(locked, early), witness.states()] };
};

for (const [startName, start, self] of STARTS) {
  for (const [name, enter] of Object.entries(SCOPES)) {
    rootTest(`${name} denies a locked file to every kind of I/O, from ${startName}`, async () => {
      const { before, inside, after } = await run(
        start,
        `(library, witness, path) => (${probe})(library, witness, path, ${enter})`,
        files(),
      );
      const owner = name === "withoutPrivileges" ? `${self}:${self}` : "5:6";
      expect(before[0]).toEqual(every("ok"));
      expect(inside).toMatchObject({ access: every("EACCES"), owners: [owner, owner] });
      if (name !== "setFsUid") {
        expect(inside).toMatchObject({
          fsAccess: "EACCES",
          childReads: false,
          child: { prm: "0", inh: "0", amb: "0" },
        });
      }
      expect(after).toEqual(before);
    });
  }

  rootTest(
    `withFilesystemUser swaps the groups, on the calling thread alone, from ${startName}`,
    async () => {
      const body = async (library, witness, path) => {
        await witness.busy();
        const [before, old] = [witness.everything(), witness.threads().map(({ tid }) => tid)];
        const inside = library.withFilesystemUser({ uid: 5, gid: 6, groups: [7] }, () => {
          witness.fs.writeFileSync(`${path}/new`, "");
          const { uid, gid } = witness.fs.statSync(`${path}/new`);
          const changed = witness
            .threads()
            .filter(({ tid, state }) => old.includes(tid) && !Bun.deepEquals(state, before.states[0]));
          return {
            reads: ["locked", "group27", "group7"].map(
              (name) => witness.attempt(() => witness.fs.readFileSync(`${path}/${name}`)).code,
            ),
            owner: [uid, gid],
            changed: changed.map(({ tid }) => tid - process.pid),
          };
        });
        return { before, inside, after: witness.everything() };
      };
      const { before, inside, after } = await run([...start, "--pdeathsig", "TERM"], body, files());
      expect(inside).toEqual({ reads: ["EACCES", "EACCES", "ok"], owner: [5, 6], changed: [0] });
      expect(after).toEqual(before);
    },
  );

  rootTest(`withFilesystemUser leaves no capability in effect, from ${startName}`, async () => {
    const { before, inside, after } = await run(start, (library, witness) => ({
      before: witness.caller(),
      inside: library.withFilesystemUser("5:6", witness.caller),
      after: witness.caller(),
    }));
    expect(before.eff).not.toBe("0");
    expect([inside.eff, after]).toEqual(["0", before]);
  });

  rootTest(
    `withFilesystemUser leaves no trace on threads that start during it, from ${startName}`,
    async () => {
      const { before, inherited, after } = await run(start, (library, witness) => {
        const native = witness.native();
        const before = witness.everything();
        let inherited = 0;
        witness.attempt(() =>
          library.withFilesystemUser("5:6", () => {
            native.masked();
            native.chain();
            witness.fs.promises.readFile("/dev/null");
            inherited = witness.threads().filter(({ state }) => state.uid[3] === 5).length - 1;
            throw new Error("from the body");
          }),
        );
        native.stop();
        Bun.sleepSync(20);
        return { before, inherited, after: witness.everything() };
      });
      expect(inherited).toBeGreaterThan(0);
      expect(after).toEqual(before);
    },
  );
}

rootTest("a body for a user whose gid is 0 has no capability in effect either", async () => {
  const inside = await run(starts.root, (library, witness) =>
    library.withFilesystemUser("5:0", witness.caller),
  );
  expect(inside).toMatchObject({ uid: [0, 0, 0, 5], gid: [0, 0, 0, 0], eff: "0" });
});

rootTest("a thread that starts in a body gets no capability that the process has out of effect", async () => {
  const { before, after } = await run(starts.root, (library, witness) => {
    const native = witness.native();
    library.dropUidTemp(7);
    const before = witness.states();
    library.withFilesystemUser("5:5", () => native.idle());
    return { before, after: witness.states() };
  });
  expect(before).toMatchObject([{ eff: "0" }]);
  expect(after).toEqual(before);
});

rootTest("the memory map of another of root's processes is open only to a scope for uid 0", async () => {
  const codes = await run(starts.root, (library, { fs, attempt }) =>
    ["5:5", "0:0"].map(
      (user) =>
        attempt(() => library.withFilesystemUser(user, () => fs.readFileSync(`/proc/${process.ppid}/maps`)))
          .code,
    ),
  );
  expect(codes).toEqual(["EACCES", "ok"]);
});

rootTest("withFilesystemUser refuses a promise, another identity, and transitions in its body", async () => {
  const { codes, ran, before, after } = await run(starts.root, async (library, witness) => {
    const before = witness.everything();
    let ran = false;
    const codes = [
      async () => (ran = true),
      () => Promise.reject(new Error("late")),
      () => Bun.$`true`,
      () => library.withFilesystemUser("6:6", () => {}),
      () => library.actAs("6:6"),
      () => library.dropPrivileges("6:6", { exitOnFailure: false }),
      () => library.withFilesystemUser("5:5", () => {}),
    ].map((body) => witness.attempt(() => library.withFilesystemUser("5:5", body)).code);
    await Bun.sleep(10);
    return { codes, ran, before, after: witness.everything() };
  });
  expect(codes).toEqual([
    ...Array(3).fill("ERR_INVALID_ARGUMENT"),
    ...Array(3).fill("ERR_SCOPE_CONFLICT"),
    "ok",
  ]);
  expect(ran).toBe(false);
  expect(after).toEqual(before);
});

rootTest("a nested withFilesystemUser for the same user is verified too", async () => {
  const fsuid = await run(starts.root, (library, witness) =>
    library.withFilesystemUser(
      "5:5",
      () =>
        witness.syscall("setfsuid", 0) && library.withFilesystemUser("5:5", () => witness.caller().uid[3]),
    ),
  );
  expect(fsuid).toBe(5);
});

rootTest("a thread that starts in withFilesystemUser is noticed when another ends there", async () => {
  const { before, after } = await run(starts.root, (library, witness) => {
    const native = witness.native();
    const [guest, before] = [native.guest(), witness.states()];
    // The engine starts most of its threads early, and none should hide the swap by changing the count.
    for (let round = 0; round < 2000; round++)
      library.withFilesystemUser("5:5", () => witness.fs.existsSync("/"));
    library.withFilesystemUser("5:5", () => {
      native.leave();
      while (witness.fs.existsSync(`/proc/self/task/${guest}`)) Bun.sleepSync(1);
      native.idle();
    });
    return { before, after: witness.states() };
  });
  expect(after).toEqual(before);
});

rootTest("after a thread has been replaced, it doesn't read every thread's status", async () => {
  const log = join(folder(), "log");
  const [tid] = await run(
    [...starts.root, "strace", "-o", log, "-e", "trace=openat"],
    (library, { fs, native }) => {
      const threads = native();
      const idle = Array.from({ length: 100 }, () => threads.idle());
      for (let round = 0; round < 300; round++) library.withFilesystemUser("5:5", () => {});
      for (let round = 0; round < 20; round++) {
        const guest = threads.guest();
        Bun.sleepSync(11);
        library.withFilesystemUser("5:5", () => {});
        for (threads.leave(); fs.existsSync(`/proc/self/task/${guest}`); ) Bun.sleepSync(1);
      }
      return idle;
    },
  );
  const opened = await Bun.file(log).text();
  expect(opened).toContain(`"${tid}/stat"`);
  // Each of the engine's own threads that starts or ends during a body costs one reading.
  expect(opened.split(`"${tid}/status"`).length - 1).toBeLessThan(10);
});
