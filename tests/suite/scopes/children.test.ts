// A withFilesystemUser body starts no child, and outside a body nothing has changed.
import { expect } from "bun:test";
import { chmodSync, readdirSync } from "node:fs";
import { rootTest, run } from "../../support/harness.ts";
import { bunTest, project } from "../../support/project.ts";
import { eventually } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const REFUSED = {
  code: "ERR_SCOPE_CONFLICT",
  message: expect.stringMatching(/not the user's.*outside the scope, with spawnAs/),
};

/** Tries each way to start a child, in a scope for `user` if there is one. Each child makes a file. */
async function startChildren(user) {
  const cwd = folder({ "fork.js": 'require("node:fs").writeFileSync("fork", "");' });
  chmodSync(cwd, 0o777);
  const body = (library, witness, user) => {
    const node = require("node:child_process");
    const ways = [
      () => Bun.spawn(["touch", "spawn"]),
      () => Bun.spawnSync({ cmd: ["touch", "spawnSync"] }),
      () => node.spawn("touch", ["node.spawn"]),
      () => node.exec("touch exec"),
      () => node.execSync("touch execSync"),
      () => node.execFileSync("touch", ["execFileSync"]),
      () => node.fork("fork.js"),
      () => {
        const { error } = node.spawnSync("touch", ["node.spawnSync"]);
        if (error) throw error;
      },
    ];
    const tryAll = () => ways.map((way) => witness.attempt(way));
    // A nested scope that has ended must leave the outer one's guard in place.
    const afterNesting = () => library.withFilesystemUser(user, () => {}) ?? tryAll();
    return user ? library.withFilesystemUser(user, afterNesting) : tryAll();
  };
  const outcomes = await run(starts.root, body, user, { cwd });
  return { outcomes, made: () => readdirSync(cwd).filter((name) => name !== "fork.js") };
}

for (const user of ["5:5", "0:0"]) {
  rootTest(`a body for ${user} starts no child, and the error names the cure`, async () => {
    const [scoped, plain] = [await startChildren(user), await startChildren(null)];
    await eventually(() => expect(plain.made()).toHaveLength(8));
    expect(scoped.outcomes).toMatchObject(Array(8).fill(REFUSED));
    expect(scoped.made()).toEqual([]);
  });
}

rootTest("Bun's own functions are back after a body, however it ends", async () => {
  const seen = await run(starts.root, (library, witness) => {
    const { spawn, spawnSync } = Bun;
    const bodies = [() => {}, () => Bun.spawn(["true"]), () => Bun.file("/"), () => Promise.resolve()];
    return bodies.map((body) => {
      const { code } = witness.attempt(() => library.withFilesystemUser("5:5", body));
      return [code, Bun.spawn === spawn && Bun.spawnSync === spawnSync];
    });
  });
  const codes = ["ok", "ERR_SCOPE_CONFLICT", "ERR_INVALID_ARGUMENT", "ERR_INVALID_ARGUMENT"];
  expect(seen).toEqual(codes.map((code) => [code, true]));
});

rootTest("a function that was taken from Bun during a body works outside one", async () => {
  const seen = await run(starts.root, (library, witness) => {
    let taken = null;
    library.withFilesystemUser("5:5", () => {
      taken = Bun.spawnSync;
    });
    return [
      `${taken(["echo", "ran"]).stdout}`,
      taken.name,
      witness.attempt(() => library.withFilesystemUser("6:6", () => taken(["true"]))).code,
    ];
  });
  expect(seen).toEqual(["ran\n", "spawnSync", REFUSED.code]);
});

rootTest("a Worker starts a child while the main thread runs a body", async () => {
  const body = async (library, witness, path) => {
    const inWorker = await witness.worker();
    let done = null;
    library.withFilesystemUser("5:5", () => {
      done = inWorker((_, __, path) => Bun.spawnSync(["touch", path]).exitCode, path);
      while (!witness.fs.existsSync(path)) Bun.sleepSync(1);
    });
    return done;
  };
  expect(await run(starts.root, body, `${folder()}/made`)).toBe(0);
});

rootTest("a suite's spy stays, whether it came before a body or during one", async () => {
  const files = {
    "own.test.ts": `import { expect, spyOn, test } from "bun:test";
      import { withFilesystemUser } from "bun-privileges";
      const scope = (body) => withFilesystemUser("5:5", () => void body());
      for (const when of [(body) => body(), scope]) test("spy", () => {
        let spy;
        when(() => (spy = spyOn(Bun, "spawnSync")));
        expect(() => scope(() => Bun.spawnSync(["true"]))).toThrow("Cannot start a child");
        expect([Bun.spawnSync === spy, Bun.spawnSync(["true"]).success]).toEqual([true, true]);
        expect(spy).toHaveBeenCalledTimes(1);
        spy.mockRestore();
        expect(Bun.spawnSync(["true"]).success).toBe(true);
      });`,
  };
  const made = project("ordinary", { preload: false, files });
  expect(await bunTest(starts.root, made, ["own"])).toMatchObject({ status: 0, pass: 2 });
});

rootTest(
  "a scope is refused if one of the functions is read-only, but not if one was taken away",
  async () => {
    const seen = await run(starts.root, (library, witness) => {
      const { spawn } = Bun;
      let runs = 0;
      const scope = () => witness.around(() => library.withFilesystemUser("5:5", () => runs++));
      Bun.spawn = undefined;
      const missing = scope();
      Bun.spawn = spawn;
      Object.defineProperty(Bun, "spawnSync", { writable: false });
      return { missing, readOnly: scope(), runs, isBack: Bun.spawn === spawn };
    });
    expect(seen).toMatchObject({
      missing: { error: { code: "ok" } },
      readOnly: {
        error: {
          code: "ERR_UNSUPPORTED",
          message: expect.stringContaining("Bun.spawnSync is read-only"),
          rolledBack: true,
        },
        after: seen.readOnly.before,
      },
      runs: 1,
      isBack: true,
    });
  },
);

rootTest("the refusal of a returned Bun.$ names spawnAs", async () => {
  const error = await run(starts.root, (library, witness) =>
    witness.attempt(() => library.withFilesystemUser("5:5", () => Bun.$`true`)),
  );
  expect(error).toMatchObject({ code: "ERR_INVALID_ARGUMENT", message: expect.stringContaining("spawnAs") });
});
