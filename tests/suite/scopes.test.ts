import { expect } from "bun:test";
import { all, rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

const nothing = () => {};

for (const [name, start, prepare, flags] of [
  ["root", starts.extraGroups, nothing],
  ["root, through libc alone", starts.extraGroups, nothing, ["--no-ffi-cc"]],
  ["no_setuid_fixup", starts.noFixup, nothing],
  ["a filled inheritable set", starts.inheritable, nothing],
  ["ambient capabilities", starts.ambient("chown"), nothing],
  ["other filesystem IDs", starts.root, (p) => [p.setFsGid(8), p.setFsUid(9)]],
  ["a temporary drop", starts.root, (p) => [p.dropGidTemp(8), p.dropUidTemp(9)]],
]) {
  rootTest(
    `scopes restore the exact state after a return, a throw or a rejection, from ${name}`,
    async () => {
      const body = async (p, w, canCompile) => {
        const inWorker = await w.worker();
        const look = async () => ({
          ...w.everything(),
          worker: await inWorker((_, w) => w.flags().securebits),
        });
        const before = await look();
        const fail = () => {
          throw new Error("from the body");
        };
        const scopes = [(body) => p.withUser("5:6", body), ...(canCompile ? [p.withoutPrivileges] : [])];
        const rounds = [];
        for (const scope of scopes) {
          for (const body of [() => 1, fail, () => Bun.sleep(1), () => Bun.sleep(1).then(fail)]) {
            rounds.push([(await w.attempt(() => scope(body))).message ?? "ok", await look()]);
          }
        }
        return { before, rounds };
      };
      const source = `(p, w) => { (${prepare})(p); return (${body})(p, w, ${!flags}); }`;
      const { before, rounds } = await run([...start, "--pdeathsig", "TERM"], source, null, { flags });
      expect(before.deathSignal).toBe(15);
      expect(rounds).toEqual(
        Array.from({ length: flags ? 4 : 8 }, (_, at) => [at % 2 ? "from the body" : "ok", before]),
      );
    },
  );
}

rootTest("a scope has the state in the design, and hands back its body's value", async () => {
  const seen = await run(starts.extraGroups, async (p, w) => {
    const scope = p.actAs("5:6", { groups: [7] });
    const inside = [w.states(), w.flat(scope.credentials)];
    const restored = [scope.restore(), scope.restore()].map(({ uid }) => uid.real);
    const lazy = await p.withUser("5:6", () => Bun.$`id -u`.quiet());
    return {
      inside,
      restored,
      values: [p.withUser("5:6", (c) => c.gid.fs), await p.withoutPrivileges(async () => 2), lazy.text()],
    };
  });
  const ids = { uid: [5, 5, 0, 5], gid: [6, 6, 0, 6], groups: [7] };
  expect(seen).toMatchObject({
    inside: [[{ ...ids, eff: "0" }], ids],
    restored: [0, 0],
    values: [6, 2, "5\n"],
  });
});

rootTest("a body nests other identities, which close in reverse order", async () => {
  const seen = await run(starts.root, async (p, w) => {
    const seen = [];
    const note = () =>
      seen.push(
        w
          .states()
          .map(({ uid, eff }) => `${uid} ${eff === "0" ? "bare" : "able"}`)
          .join(),
      );
    await p.withoutPrivileges(async () => {
      note();
      await p.withUser("5:5", async () => {
        await Bun.sleep(1);
        await p.withUser("5:5", () => p.withUser("6:6", async () => note()));
        note();
        p.actAs("0:0")[Symbol.dispose](note());
        p.withFilesystemUser("7:7", () => seen.push(w.caller().uid.join()));
      });
      note();
    });
    note();
    return seen;
  });
  expect(seen).toEqual([
    "0,0,0,0 bare",
    "6,6,0,6 bare",
    "5,5,0,5 bare",
    "0,0,0,0 bare",
    "5,5,0,7",
    "0,0,0,0 bare",
    "0,0,0,0 able",
  ]);
});

rootTest("concurrent scopes for one identity share a switch, which ends with the last", async () => {
  const seen = await run(starts.root, async (p, w) => {
    const [first, second] = [Promise.withResolvers(), Promise.withResolvers()];
    const jobs = [first, second].map(({ promise }) => p.withUser("5:5", () => promise));
    const scope = p.actAs("5:5");
    const uids = [];
    for (const end of [() => first.resolve() ?? jobs[0], scope.restore, () => second.resolve() ?? jobs[1]]) {
      await end();
      uids.push(w.states().map(({ uid }) => uid[1]));
    }
    return uids;
  });
  expect(seen).toEqual([[5], [5], [0]]);
});

for (const [name, overlap] of Object.entries({
  "another user from outside a body": (p, hold) => [p.withUser("5:5", hold), p.withUser("6:6", hold)],
  "other groups from outside a body": (p, hold) => [p.withUser("5:5", hold), p.actAs("5:5", { groups: [] })],
  "withoutPrivileges from outside a body": (p, hold) => [p.withUser("5:5", hold), p.withoutPrivileges(hold)],
  "withFilesystemUser from outside a body": (p, hold) => [
    p.withUser("5:5", hold),
    p.withFilesystemUser("6:6", () => {}),
  ],
  "another user while actAs is open": (p, hold) => [p.actAs("5:5"), p.withUser("6:6", hold)],
  "nesting in a shared switch": (p, hold) => [
    p.withUser("5:5", hold),
    p.withUser("5:5", () => p.actAs("6:6")),
  ],
  "joining someone else's nested scope": (p, hold) => [
    p.withUser("6:6", () => p.withUser("5:5", hold)),
    p.actAs("5:5"),
  ],
  "work left over from an ended scope": async (p, hold) => {
    const [late] = p.withUser("7:7", () => [Bun.sleep(1).then(() => p.actAs("6:6"))]);
    p.withUser("5:5", hold);
    await late;
  },
})) {
  rootTest(`a conflict: ${name}`, async () => {
    const body = `async (p, w) => [await w.attempt(() => (${overlap})(p, () => new Promise(() => {}))), w.states()]`;
    expect(await run(starts.root, body)).toMatchObject([
      { code: "ERR_SCOPE_CONFLICT" },
      [{ uid: [5, 5, 0, 5] }],
    ]);
  });
}

rootTest("a scope that ends before its inner one throws, and root returns only after both", async () => {
  const seen = await run(starts.root, async (p, w) => {
    const inner = [];
    const error = w.attempt(() => p.withUser("5:5", () => inner.push(p.withUser("6:6", () => Bun.sleep(5)))));
    return [error.code, w.states(), (await inner[0]) ?? w.states()];
  });
  expect(seen).toMatchObject([
    "ERR_SCOPE_CONFLICT",
    [{ uid: [6, 6, 0, 6] }],
    [{ uid: all(0), gid: all(0), groups: [] }],
  ]);
});

rootTest("two copies of the library see each other's scopes", async () => {
  const code = await run(starts.root, async (p, w) => {
    const copy = `${import.meta.dir}/copy`;
    w.fs.cpSync(`${import.meta.dir}/../node_modules/bun-privileges/src`, copy, { recursive: true });
    const other = await import(`${copy}/index.ts`);
    other.setFsGid(0) && other.withoutPrivileges(() => {});
    p.actAs("5:5");
    return w.attempt(() => other.actAs("6:6")).code;
  });
  expect(code).toBe("ERR_SCOPE_CONFLICT");
});

rootTest("if restoring fails, that is thrown, with the body's error as its cause", async () => {
  const burn = (p) => {
    p.dropUidPerm(5);
    throw new Error("from the body");
  };
  for (const body of [`() => (${burn})(p)`, `async () => (${burn})(p)`]) {
    const error = await run(starts.root, `(p, w) => w.attempt(() => p.withUser("5:5", ${body}))`);
    expect(error).toMatchObject({
      code: "EPERM",
      message: expect.stringContaining("Cannot restore"),
      cause: "from the body",
    });
  }
});

rootTest("a failed restore fails again when repeated", async () => {
  const codes = await run(starts.root, (p, w) => {
    const scope = p.actAs("5:5");
    p.dropUidPerm(5);
    return [w.attempt(scope.restore).code, w.attempt(scope.restore).code];
  });
  expect(codes).toEqual(["EPERM", "EPERM"]);
});

rootTest(
  "root with nothing to give up needs no CAP_SETPCAP, unless its children would get some",
  async () => {
    const body = (p, w) => w.attempt(() => p.withoutPrivileges(() => {})).code;
    expect(await run(starts.only(), body)).toBe("ok");
    const emptied = `(p, w) => w.syscall("capset", Uint32Array.of(0x20080522, 0), new Uint32Array(6)) || (${body})(p, w)`;
    expect(await run(starts.root, emptied)).toBe("EPERM");
  },
);
