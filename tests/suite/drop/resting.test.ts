// restAs: outside a scope, the server and every child of it is that user.
import { expect } from "bun:test";
import { chmodSync, chownSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { all, bare, exec, resting, rootTest, run, runThrowing, script } from "../../support/harness.ts";
import { states } from "../../support/proc.ts";
import { eventually, serving } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const WITH_AMBIENT = [...starts.root, "--inh-caps=+chown,+setuid", "--ambient-caps=+chown,+setuid"];

for (const [name, start] of [
  ["root", starts.extraGroups],
  ["no_setuid_fixup", starts.noFixup],
  ["ambient capabilities", WITH_AMBIENT],
  ["no_new_privs", [...starts.docker, "--no-new-privs"]],
]) {
  rootTest(`from ${name}, every thread and every child is the user`, async () => {
    const cwd = folder({ script: "#!/bin/sh\ncat /proc/self/status" });
    chmodSync(join(cwd, "script"), 0o755);
    const body = async (library, witness) => {
      const [inWorker] = await witness.busy();
      const { prm } = witness.caller();
      const returned = witness.flat(library.restAs("app"));
      const children = [
        witness.child(),
        await inWorker((_, witness) => witness.child()),
        witness.parse(`${Bun.spawnSync(["./script"]).stdout}`),
        witness.parse(`${Bun.spawnSync(["cat", "/proc/self/status"]).stdout}`),
      ];
      return { prm, returned, states: witness.states(), children };
    };
    const seen = await run([...starts.accounts(), ...start], body, null, { cwd });
    const groups = [2000, 2001, 2002];
    expect(seen).toMatchObject({
      returned: { uid: [2000, 2000, 0, 2000], gid: all(2000), groups },
      states: [{ ...resting(2000, groups), prm: seen.prm }],
      children: Array(4).fill(bare(2000, 2000, groups)),
    });
  });
}

rootTest("only those of the two capabilities that are held stay in effect", async () => {
  const effective = (...names) =>
    run(starts.only("setuid", "setgid", ...names), (library, witness) => {
      library.restAs("7:7");
      return witness.states().map(({ eff }) => eff);
    });
  const seen = await Promise.all([effective(), effective("kill"), effective("net_bind_service")]);
  expect(seen).toEqual([["0"], ["20"], ["400"]]);
});

rootTest("a resting server binds a low port, and shares it with a second server", async () => {
  const answer = await run(starts.network(), async (library) => {
    library.restAs("7:7");
    const listen = (text) =>
      Bun.serve({ hostname: "127.0.0.1", port: 80, reusePort: true, fetch: () => new Response(text) });
    const old = listen("old");
    listen("new");
    await old.stop();
    return (await fetch("http://127.0.0.1/")).text();
  });
  expect(answer).toBe("new");
});

rootTest("it sets HOME, turns the dumpable flag off, and takes the options about groups", async () => {
  const body = (library, witness, options) => {
    library.restAs("app", options);
    const child = `${Bun.spawnSync(["sh", "-c", "echo $HOME $USER $LOGNAME"]).stdout}`;
    return [process.env.HOME, child, witness.flags().dumpable, witness.caller().groups];
  };
  expect(await run(starts.accounts(), body, { group: "web", addGroups: [9] })).toEqual([
    ...["/home/app", "/home/app app app\n"],
    ...[0, [9, 2001]],
  ]);
  expect(await run(starts.accounts(), body, { env: false, groups: [] })).toEqual([
    ...["/root", "/root root root\n"],
    ...[0, []],
  ]);
});

rootTest("it turns the dumpable flag off even where no ID changes", async () => {
  const dumpable = await run(starts.root, (library, witness) => {
    library.restAs("7:7");
    witness.syscall("prctl", 4, 1);
    library.restAs("7:7");
    return witness.flags().dumpable;
  });
  expect(dumpable).toBe(0);
});

const nothing = () => {};
const freeze = () => Object.defineProperty(Bun, "spawn", { writable: false });
const withoutFsIds = (_, witness) => witness.sabotage("setfsuid", 38);

for (const [name, start, prepare, flags, code, message] of [
  ["an ordinary user", starts.user(7), nothing, [], "ERR_UNSUPPORTED", "holds no uid 0"],
  ["capabilities without uid 0", starts.ambient(), nothing, [], "ERR_UNSUPPORTED", "holds no uid 0"],
  ["root without SETGID", starts.without("setgid"), nothing, [], "EPERM", "--cap-add SETGID"],
  ["root without SETUID", starts.without("setuid"), nothing, [], "EPERM", "--cap-add SETUID"],
  ["no cc", starts.root, nothing, ["--no-ffi-cc"], "ERR_UNSUPPORTED", "--no-aot"],
  ["no filesystem IDs", starts.root, withoutFsIds, [], "ERR_UNSUPPORTED", "no filesystem IDs"],
  ["a read-only Bun.spawn", starts.root, freeze, [], "ERR_UNSUPPORTED", "read-only"],
  [
    "an open scope",
    starts.root,
    (library) => library.actAs("5:5"),
    [],
    "ERR_SCOPE_CONFLICT",
    "scope is open",
  ],
]) {
  rootTest(`restAs is refused before any change: ${name}`, async () => {
    const body = `(library, witness) => {
      (${prepare})(library, witness);
      return witness.around(() => library.restAs("7:7"));
    }`;
    const { error, before, after } = await runThrowing(start, body, null, { flags });
    expect(error).toMatchObject({ code, rolledBack: true });
    expect(error.message).toMatch(new RegExp(`^Cannot rest as uid 7: .*${message}`));
    expect(after).toEqual(before);
  });
}

rootTest("restAs is refused in a withFilesystemUser body", async () => {
  const error = await runThrowing(starts.root, (library, witness) =>
    library.withFilesystemUser("5:5", () => witness.attempt(() => library.restAs("7:7"))),
  );
  expect(error).toMatchObject({ code: "ERR_SCOPE_CONFLICT", message: expect.stringContaining("after it") });
});

rootTest("a failed restAs ends a privileged process, whatever catches it", async () => {
  const main = script((library, witness) => witness.attempt(() => library.restAs("ghost")).code);
  expect(await exec(["bun", main])).toMatchObject({
    status: 1,
    stdout: "",
    stderr: expect.stringContaining('No user is named "ghost"'),
  });
  expect((await exec([...starts.user(), "bun", main])).stdout).toContain("ERR_UNKNOWN_USER");
});

rootTest("a repeat, withUser, a scope for root and a later drop all work from rest", async () => {
  const cwd = folder({ key: "root's" });
  chmodSync(join(cwd, "key"), 0o600);
  const body = (library, { attempt, child, fs, libc, states }) => {
    const read = () => fs.readFileSync("key", "utf8");
    library.restAs("6:6");
    library.restAs("7:7");
    library.restAs("7:7");
    return [
      [states(), attempt(read).code],
      library.withUser("5:5", () => [states(), child()]),
      [library.withFilesystemUser("0:0", read), library.withUser("0:0", read)],
      states(),
      library.dropPrivileges("5:5") && [states(), libc.setuid(0)],
    ];
  };
  expect(await run(starts.root, body, null, { cwd })).toMatchObject([
    [[resting(7)], "EACCES"],
    [[{ uid: [5, 5, 0, 5], groups: [5], eff: "0" }], bare(5)],
    ["root's", "root's"],
    [resting(7)],
    [[bare(5)], -1],
  ]);
});

rootTest("under --hot it rests again, and a body still has root's real uid", async () => {
  const source = (text) => `import { restAs, withFilesystemUser } from "bun-privileges";
    restAs("7:7");
    Bun.serve({ port: 80, fetch: () => new Response("${text} " + withFilesystemUser("5:5", process.getuid)) });`;
  const cwd = folder({ "main.ts": source("first") });
  await serving({ cwd }, ["bun", "--hot", "main.ts"], async (pid, ask) => {
    await eventually(async () => expect(await ask()).toBe("first 0"));
    writeFileSync(join(cwd, "main.ts"), source("second"));
    await eventually(async () => expect(await ask()).toBe("second 0"));
    expect(states(pid)).toMatchObject([resting(7)]);
  });
});

rootTest("in a body at rest, the real uid is 0, so existsSync finds the user's own file", async () => {
  const home = folder({ file: "" });
  chownSync(home, 5, 5);
  chmodSync(home, 0o700);
  const body = (library, { caller, fs, states }, file) => {
    library.restAs("7:7");
    const look = () => [caller(), fs.existsSync(file)];
    const nested = () => library.withFilesystemUser("5:5", look);
    return [...[look, nested].map((inner) => library.withFilesystemUser("5:5", inner)), states()];
  };
  const inside = [{ uid: [0, 7, 0, 5], gid: [7, 7, 7, 5], groups: [5], eff: "0" }, true];
  expect(await run(starts.root, body, join(home, "file"))).toMatchObject([inside, inside, [resting(7)]]);
});

rootTest("in any other state, a body keeps its real uid", async () => {
  const seen = await run(starts.root, (library, { caller }) => {
    const inBody = () => library.withFilesystemUser("5:5", caller).uid;
    const neverRested = library.withUser("7:7", inBody);
    library.restAs("7:7");
    const asAnother = library.withUser("6:6", inBody);
    library.dropPrivileges("7:7");
    return [neverRested, asAnother, library.withFilesystemUser("7:7", caller).uid];
  });
  expect(seen).toEqual([[7, 7, 0, 5], [6, 6, 0, 5], all(7)]);
});

for (const user of ["5:5", "0:0", "7:7"]) {
  rootTest(`threads that start in a body for ${user} get the resting identity back`, async () => {
    const body = (library, witness, user) => {
      const native = witness.native();
      library.restAs("7:7");
      const inherited = library.withFilesystemUser(user, () => {
        native.masked();
        native.chain();
        witness.fs.promises.readFile("/dev/null");
        return witness.threads().filter(({ state }) => state.uid[0] === 0).length - 1;
      });
      native.stop();
      Bun.sleepSync(20);
      return [inherited > 0, witness.states()];
    };
    expect(await run(starts.root, body, user)).toMatchObject([true, [resting(7)]]);
  });
}

rootTest("a program that never rests makes no setresuid, even for a new thread", async () => {
  const seen = await run(starts.root, (library, witness) => {
    const native = witness.native();
    witness.sabotage("setresuid", "kill");
    library.withFilesystemUser("5:5", () => native.idle());
    return witness.states();
  });
  expect(seen).toMatchObject([{ uid: all(0), groups: [] }]);
});

rootTest("a scope asks for the capabilities four times, at rest or not", async () => {
  const count = async (rests) => {
    const log = join(folder(), "log");
    const body = (library, witness, rests) => {
      if (rests) library.restAs("7:7");
      library.withFilesystemUser("5:5", () => {});
      witness.syscall("unshare", 0);
      library.withFilesystemUser("5:5", () => {});
      witness.syscall("unshare", 0);
    };
    await run([...starts.root, "strace", "-o", log, "-e", "trace=capget,unshare"], body, rests);
    return readFileSync(log, "utf8").split("unshare")[1].split("capget(").length - 1;
  };
  expect([await count(true), await count(false)]).toEqual([4, 4]);
});

rootTest("in a body at rest, the ways that the manual lists can still start a child as root", async () => {
  const seen = await run(starts.root, async (library) => {
    const { spawnSync } = Bun;
    library.restAs("7:7");
    let [atOnce, later] = [];
    const imported = library.withFilesystemUser("5:5", () => {
      const shell = () => Bun.$`id -ru`.quiet();
      atOnce = shell().then(({ stdout }) => `${stdout}`);
      later = shell().text();
      return `${spawnSync(["id", "-ru"]).stdout}`;
    });
    return [imported, await atOnce, await later];
  });
  expect(seen).toEqual(["0\n", "0\n", "7\n"]);
});
