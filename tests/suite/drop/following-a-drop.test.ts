// After a drop, children and node:os have the user's HOME, USER and LOGNAME, and nothing else changes.
import { expect } from "bun:test";
import { exec, rootTest, run } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

rootTest("every kind of child has the user's variables, unless it has an env of its own", async () => {
  const seen = await run(starts.accounts(), async (library) => {
    library.dropPrivileges("app");
    const cmd = ["/bin/sh", "-c", "echo $HOME $USER $LOGNAME"];
    const outputs = [
      Bun.spawnSync(cmd).stdout,
      Bun.spawnSync({ cmd, env: undefined }).stdout,
      await Bun.spawn(cmd, { cwd: "/" }).stdout.text(),
      await Bun.$`${cmd}`.text(),
      require("node:child_process").execSync(cmd[2]),
      Bun.spawnSync(cmd, { env: { USER: "own" } }).stdout,
    ];
    return outputs.map(String);
  });
  expect(seen).toEqual([...Array(5).fill("/home/app app app\n"), "own\n"]);
});

rootTest("a child's other variables are those that it would have had without the drop", async () => {
  const source = `process.env.EARLY = "set"; delete process.env.DELETED;
    const { dropPrivileges } = await import("bun-privileges");
    dropPrivileges("5:5", { env: process.argv[2] === "true" });
    for (const proxy of ["a", "b"]) {
      process.env.LATE = process.env.HTTP_PROXY = proxy;
      console.log(String(Bun.spawnSync(["env"]).stdout).split("\\n").sort().join("\\n"));
    }`;
  const options = {
    cwd: folder({ "main.ts": source, ".env": "FILE=read" }),
    env: { DELETED: "kept", TZ: "UTC", "a.b": "é" },
  };
  const [plain, patched] = await Promise.all(
    ["false", "true"].map(
      async (env) => (await exec([...starts.accounts(), "bun", "main.ts", env], options)).output,
    ),
  );
  expect(plain).toContain("FILE=read");
  expect(patched).toBe(plain.replaceAll("HOME=/root", "HOME=/").replace(/^(USER|LOGNAME)=root\n/gm, ""));
});

rootTest("a child's other options still count", async () => {
  const body = async (library, witness) => {
    library.dropPrivileges("5:5");
    const shell = (script, options) => Bun.spawnSync(["sh", "-c", script], Object.freeze(options));
    const message = Promise.withResolvers();
    Bun.spawn(["bun", "-e", 'process.send("sent")'], { ipc: message.resolve, serialization: "json" });
    return [
      `${shell("echo $0; pwd; cat", { argv0: "name", cwd: "/usr", stdin: Buffer.from("in"), env: undefined }).stdout}`,
      shell("exec sleep 9", { timeout: 1, killSignal: "SIGKILL" }).signalCode,
      shell("exec yes", { maxBuffer: 1 }).exitedDueToMaxBuffer,
      witness.attempt(() => shell("true", { uid: 6 })).code,
      await Bun.spawn(["sh", "-c", '[ $(cut -d" " -f6 /proc/self/stat) = $$ ]; exit'], { detached: true })
        .exited,
      await Bun.spawn(["test", "-t", "0"], { terminal: {} }).exited,
      await message.promise,
    ];
  };
  expect(await run([], body)).toEqual(["name\n/usr\nin", "SIGKILL", true, "EPERM", 0, 0, "sent"]);
});

rootTest("node:os follows, even once Bun has cached root's home", async () => {
  const source = `import os, { homedir } from "node:os";
    import { dropPrivileges } from "bun-privileges";
    homedir(); dropPrivileges("app");
    console.log(os.homedir(), os.userInfo().homedir, os.userInfo().username, homedir());`;
  const { output } = await exec([...starts.accounts(), "bun", "main.ts"], {
    cwd: folder({ "main.ts": source }),
  });
  // The manual says that Bun 1.4 can't update a name that has been imported.
  const imported = Bun.version.startsWith("1.4.") ? "/root" : "/home/app";
  expect(output).toBe(`/home/app /home/app app ${imported}\n`);
});

rootTest("a drop patches just what the manual lists, once, and only if it sets the variables", async () => {
  const body = (library, witness, user) => {
    const owners = { Bun, process, os: require("node:os") };
    const functions = () =>
      Object.entries(owners).flatMap(([prefix, owner]) =>
        Object.entries(Object.getOwnPropertyDescriptors(owner))
          .filter(([, { value }]) => typeof value === "function")
          .map(([name, { value }]) => [`${prefix}.${name}`, value]),
      );
    return [["ghost", { exitOnFailure: false }], [user, { env: false }], [user], [user]].map((args) => {
      const before = new Map(functions());
      witness.attempt(() => library.dropPrivileges(...args));
      return functions()
        .flatMap(([name, value]) => (value === before.get(name) ? [] : name))
        .sort();
    });
  };
  expect(await run([], body, "5:5")).toEqual([
    [],
    [],
    ["Bun.spawn", "Bun.spawnSync", "os.homedir", "os.userInfo"],
    [],
  ]);
});

rootTest("children follow where ShadowRealm has been taken away", async () => {
  const body = (library) => {
    delete globalThis.ShadowRealm;
    library.dropPrivileges("app");
    return `${Bun.spawnSync(["printenv", "HOME", "NO_COLOR"]).stdout}`;
  };
  expect(await run(starts.accounts(), body)).toBe("/home/app\n1\n");
});
