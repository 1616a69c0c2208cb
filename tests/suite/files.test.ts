// Each way to borrow an identity, against real files.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { join } from "node:path";
import { rootTest, run } from "../support/harness.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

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
  withUser: (p, body) => p.withUser("5:6", body),
  actAs: async (p, body) => {
    const scope = p.actAs("5:6");
    return body().finally(scope[Symbol.dispose]);
  },
  withoutPrivileges: (p, body) => p.withoutPrivileges(body),
  setFsUid: async (p, body) => {
    const { uid, gid } = p.Credentials.current();
    p.setFsGid(6);
    p.setFsUid(5);
    return body().finally(() => [p.setFsUid(uid.fs), p.setFsGid(gid.fs)]);
  },
};

const probe = async (p, w, path, enter) => {
  const early = await w.worker();
  const locked = `${path}/locked`;
  const before = [await w.access(locked, early), w.states()];
  const inside = await enter(p, async () => {
    w.fs.writeFileSync(`${path}/sync`, "");
    await w.fs.promises.writeFile(`${path}/async`, "");
    return {
      access: await w.access(locked, early),
      owners: ["sync", "async"]
        .map((name) => w.fs.statSync(`${path}/${name}`))
        .map(({ uid, gid }) => `${uid}:${gid}`),
      fsAccess: w.attempt(() => w.fs.accessSync(locked, 4)).code,
      childReads: Bun.spawnSync(["sh", "-c", `head -c1 ${locked}`]).success,
      child: w.child(),
    };
  });
  return { before, inside, after: [await w.access(locked, early), w.states()] };
};

for (const [startName, start, self] of STARTS) {
  for (const [name, enter] of Object.entries(SCOPES)) {
    rootTest(`${name} denies a locked file to every kind of I/O, from ${startName}`, async () => {
      const { before, inside, after } = await run(
        start,
        `(p, w, path) => (${probe})(p, w, path, ${enter})`,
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
      const body = async (p, w, path) => {
        await w.busy();
        const [before, old] = [w.everything(), w.threads().map(({ tid }) => tid)];
        const inside = p.withFilesystemUser({ uid: 5, gid: 6, groups: [7] }, () => {
          w.fs.writeFileSync(`${path}/new`, "");
          const { uid, gid } = w.fs.statSync(`${path}/new`);
          const changed = w
            .threads()
            .filter(({ tid, state }) => old.includes(tid) && !Bun.deepEquals(state, before.states[0]));
          return {
            reads: ["locked", "group27", "group7"].map(
              (name) => w.attempt(() => w.fs.readFileSync(`${path}/${name}`)).code,
            ),
            owner: [uid, gid],
            changed: changed.map(({ tid }) => tid - process.pid),
          };
        });
        return { before, inside, after: w.everything() };
      };
      const { before, inside, after } = await run([...start, "--pdeathsig", "TERM"], body, files());
      expect(inside).toEqual({ reads: ["EACCES", "EACCES", "ok"], owner: [5, 6], changed: [0] });
      expect(after).toEqual(before);
    },
  );

  rootTest(
    `withFilesystemUser leaves no trace on threads that start during it, from ${startName}`,
    async () => {
      const { before, inherited, after } = await run(start, (p, w) => {
        const native = w.native();
        const before = w.everything();
        let inherited = 0;
        w.attempt(() =>
          p.withFilesystemUser("5:6", () => {
            native.masked();
            native.chain();
            w.fs.promises.readFile("/dev/null");
            inherited = w.threads().filter(({ state }) => state.uid[3] === 5).length - 1;
            throw new Error("from the body");
          }),
        );
        native.stop();
        Bun.sleepSync(20);
        return { before, inherited, after: w.everything() };
      });
      expect(inherited).toBeGreaterThan(0);
      expect(after).toEqual(before);
    },
  );
}

rootTest("withFilesystemUser refuses a promise, another identity, and transitions in its body", async () => {
  const { codes, ran, before, after } = await run(starts.root, async (p, w) => {
    const before = w.everything();
    let ran = false;
    const codes = [
      async () => (ran = true),
      () => Promise.reject(new Error("late")),
      () => Bun.$`true`,
      () => p.withFilesystemUser("6:6", () => {}),
      () => p.actAs("6:6"),
      () => p.dropPrivileges("6:6"),
      () => p.withFilesystemUser("5:5", () => {}),
    ].map((body) => w.attempt(() => p.withFilesystemUser("5:5", body)).code);
    await Bun.sleep(10);
    return { codes, ran, before, after: w.everything() };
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
  const fsuid = await run(starts.root, (p, w) =>
    p.withFilesystemUser(
      "5:5",
      () => w.syscall("setfsuid", 0) && p.withFilesystemUser("5:5", () => w.caller().uid[3]),
    ),
  );
  expect(fsuid).toBe(5);
});

rootTest("a thread that starts in withFilesystemUser is noticed when another ends there", async () => {
  const { before, after } = await run(starts.root, (p, w) => {
    const native = w.native();
    const [guest, before] = [native.guest(), w.states()];
    // The engine starts most of its threads early, and none should hide the swap by changing the count.
    for (let round = 0; round < 2000; round++) p.withFilesystemUser("5:5", () => w.fs.existsSync("/"));
    p.withFilesystemUser("5:5", () => {
      native.leave();
      while (w.fs.existsSync(`/proc/self/task/${guest}`)) Bun.sleepSync(1);
      native.idle();
    });
    return { before, after: w.states() };
  });
  expect(after).toEqual(before);
});
