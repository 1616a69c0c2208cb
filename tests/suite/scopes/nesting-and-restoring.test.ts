// How scopes nest, overlap and end.
import { expect } from "bun:test";
import { all, rootTest, run } from "../../support/harness.ts";
import * as starts from "../../support/starts.ts";

const nothing = () => {};

for (const [name, start, prepare, flags] of [
  ["root", starts.extraGroups, nothing],
  ["root, through libc alone", starts.extraGroups, nothing, ["--no-ffi-cc"]],
  ["no_setuid_fixup", starts.noFixup, nothing],
  ["a filled inheritable set", starts.inheritable, nothing],
  ["ambient capabilities", starts.ambient("chown"), nothing],
  ["other filesystem IDs", starts.root, (library) => [library.setFsGid(8), library.setFsUid(9)]],
  ["a temporary drop", starts.root, (library) => [library.dropGidTemp(8), library.dropUidTemp(9)]],
]) {
  rootTest(
    `scopes restore the exact state after a return, a throw or a rejection, from ${name}`,
    async () => {
      const body = async (library, witness, canCompile) => {
        const inWorker = await witness.worker();
        const look = async () => ({
          ...witness.everything(),
          worker: await inWorker((_, witness) => witness.flags().securebits),
        });
        const before = await look();
        const fail = () => {
          throw new Error("from the body");
        };
        const scopes = [
          (body) => library.withUser("5:6", body),
          ...(canCompile ? [library.withoutPrivileges] : []),
        ];
        const rounds = [];
        for (const scope of scopes) {
          for (const body of [() => 1, fail, () => Bun.sleep(1), () => Bun.sleep(1).then(fail)]) {
            rounds.push([(await witness.attempt(() => scope(body))).message ?? "ok", await look()]);
          }
        }
        return { before, rounds };
      };
      const source = `(library, witness) => { (${prepare})(library); return (${body})(library, witness, ${!flags}); }`;
      const { before, rounds } = await run([...start, "--pdeathsig", "TERM"], source, null, { flags });
      expect(before.deathSignal).toBe(15);
      expect(rounds).toEqual(
        Array.from({ length: flags ? 4 : 8 }, (_, at) => [at % 2 ? "from the body" : "ok", before]),
      );
    },
  );
}

rootTest("a scope has the state in the design, and hands back its body's value", async () => {
  const seen = await run(starts.extraGroups, async (library, witness) => {
    const scope = library.actAs("5:6", { groups: [7] });
    const inside = [witness.states(), witness.flat(scope.credentials)];
    const restored = [scope.restore(), scope.restore()].map(({ uid }) => uid.real);
    const lazy = await library.withUser("5:6", () => Bun.$`id -u`.quiet());
    return {
      inside,
      restored,
      values: [
        library.withUser("5:6", (c) => c.gid.fs),
        await library.withoutPrivileges(async () => 2),
        lazy.text(),
      ],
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
  const seen = await run(starts.root, async (library, witness) => {
    const seen = [];
    const note = () =>
      seen.push(
        witness
          .states()
          .map(({ uid, eff }) => `${uid} ${eff === "0" ? "bare" : "able"}`)
          .join(),
      );
    await library.withoutPrivileges(async () => {
      note();
      await library.withUser("5:5", async () => {
        await Bun.sleep(1);
        await library.withUser("5:5", () => library.withUser("6:6", async () => note()));
        note();
        library.actAs("0:0")[Symbol.dispose](note());
        library.withFilesystemUser("7:7", () => seen.push(witness.caller().uid.join()));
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
  const seen = await run(starts.root, async (library, witness) => {
    const [first, second] = [Promise.withResolvers(), Promise.withResolvers()];
    const jobs = [first, second].map(({ promise }) => library.withUser("5:5", () => promise));
    const scope = library.actAs("5:5");
    const uids = [];
    for (const end of [() => first.resolve() ?? jobs[0], scope.restore, () => second.resolve() ?? jobs[1]]) {
      await end();
      uids.push(witness.states().map(({ uid }) => uid[1]));
    }
    return uids;
  });
  expect(seen).toEqual([[5], [5], [0]]);
});

for (const [name, overlap] of Object.entries({
  "another user from outside a body": (library, hold) => [
    library.withUser("5:5", hold),
    library.withUser("6:6", hold),
  ],
  "other groups from outside a body": (library, hold) => [
    library.withUser("5:5", hold),
    library.actAs("5:5", { groups: [] }),
  ],
  "withoutPrivileges from outside a body": (library, hold) => [
    library.withUser("5:5", hold),
    library.withoutPrivileges(hold),
  ],
  "withFilesystemUser from outside a body": (library, hold) => [
    library.withUser("5:5", hold),
    library.withFilesystemUser("6:6", () => {}),
  ],
  "another user while actAs is open": (library, hold) => [
    library.actAs("5:5"),
    library.withUser("6:6", hold),
  ],
  "nesting in a shared switch": (library, hold) => [
    library.withUser("5:5", hold),
    library.withUser("5:5", () => library.actAs("6:6")),
  ],
  "joining someone else's nested scope": (library, hold) => [
    library.withUser("6:6", () => library.withUser("5:5", hold)),
    library.actAs("5:5"),
  ],
  "work left over from an ended scope": async (library, hold) => {
    const [late] = library.withUser("7:7", () => [Bun.sleep(1).then(() => library.actAs("6:6"))]);
    library.withUser("5:5", hold);
    await late;
  },
})) {
  rootTest(`a conflict: ${name}`, async () => {
    const body = `async (library, witness) => [await witness.attempt(() => (${overlap})(library, () => new Promise(() => {}))), witness.states()]`;
    expect(await run(starts.root, body)).toMatchObject([
      { code: "ERR_SCOPE_CONFLICT" },
      [{ uid: [5, 5, 0, 5] }],
    ]);
  });
}

rootTest("a scope that ends before its inner one throws, and root returns only after both", async () => {
  const seen = await run(starts.root, async (library, witness) => {
    const inner = [];
    const error = witness.attempt(() =>
      library.withUser("5:5", () => inner.push(library.withUser("6:6", () => Bun.sleep(5)))),
    );
    return [error.code, witness.states(), (await inner[0]) ?? witness.states()];
  });
  expect(seen).toMatchObject([
    "ERR_SCOPE_CONFLICT",
    [{ uid: [6, 6, 0, 6] }],
    [{ uid: all(0), gid: all(0), groups: [] }],
  ]);
});

rootTest("two copies of the library see each other's scopes", async () => {
  const code = await run(starts.root, async (library, witness) => {
    const copy = `${import.meta.dir}/copy`;
    witness.fs.cpSync(`${import.meta.dir}/../node_modules/bun-privileges/src`, copy, { recursive: true });
    const other = await import(`${copy}/index.ts`);
    other.setFsGid(0) && other.withoutPrivileges(() => {});
    library.actAs("5:5");
    return witness.attempt(() => other.actAs("6:6")).code;
  });
  expect(code).toBe("ERR_SCOPE_CONFLICT");
});

rootTest("if restoring fails, that is thrown, with the body's error as its cause", async () => {
  const burn = (library) => {
    library.dropUidPerm(5);
    throw new Error("from the body");
  };
  for (const body of [`() => (${burn})(library)`, `async () => (${burn})(library)`]) {
    const error = await run(
      starts.root,
      `(library, witness) => witness.attempt(() => library.withUser("5:5", ${body}))`,
    );
    expect(error).toMatchObject({
      code: "EPERM",
      message: expect.stringContaining("Cannot restore"),
      cause: "from the body",
    });
  }
});

rootTest("a failed restore fails again when repeated", async () => {
  const codes = await run(starts.root, (library, witness) => {
    const scope = library.actAs("5:5");
    library.dropUidPerm(5);
    return [witness.attempt(scope.restore).code, witness.attempt(scope.restore).code];
  });
  expect(codes).toEqual(["EPERM", "EPERM"]);
});

rootTest(
  "root with nothing to give up needs no CAP_SETPCAP, unless its children would get some",
  async () => {
    const body = (library, witness) => witness.attempt(() => library.withoutPrivileges(() => {})).code;
    expect(await run(starts.only(), body)).toBe("ok");
    const emptied = `(library, witness) => witness.syscall("capset", Uint32Array.of(0x20080522, 0), new Uint32Array(6)) || (${body})(library, witness)`;
    expect(await run(starts.root, emptied)).toBe("EPERM");
  },
);
