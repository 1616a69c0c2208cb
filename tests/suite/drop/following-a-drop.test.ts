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

/** A child's variables in Latin-1, which keeps any bytes: before the drop, and after it. */
async function aroundDrop(
  start,
  flags = [],
  prelude = "",
  assignment = 'process.env.SECRET = "set at run time";',
) {
  const source = `import { dropPrivileges } from "bun-privileges"; ${prelude}
    const look = () => Bun.spawnSync(["env", "-0"]).stdout.toString("latin1").split("\\0").sort();
    const before = look();
    ${assignment}
    dropPrivileges("app");
    console.log(JSON.stringify([before, look()]));`;
  const command = [...starts.accounts(), ...start, "bun", ...flags, "main.ts"];
  return JSON.parse((await exec(command, { cwd: folder({ "main.ts": source }) })).stdout);
}

const NO_REALM = "delete globalThis.ShadowRealm;";

for (const [where, ...args] of [[""], [", without a realm", [], NO_REALM, ""]]) {
  rootTest(`a variable that is empty, or has an odd name, stays as it is${where}`, async () => {
    const odd = ["TZ=", "NODE_TLS_REJECT_UNAUTHORIZED=", "http_proxy=", "__proto__=a", "12=a", "toJSON=a"];
    const [before, after] = await aroundDrop(["env", ...odd], ...args);
    expect(before).toEqual(expect.arrayContaining(odd));
    const renamed = before.map((entry) =>
      entry.replace("HOME=/root", "HOME=/home/app").replace(/=root$/, "=app"),
    );
    expect(after).toEqual(renamed);
  });
}

rootTest("without a realm, a variable that is set after one child doesn't reach the next", async () => {
  const body = (library) => {
    delete globalThis.ShadowRealm;
    library.dropPrivileges("app");
    const look = () => `${Bun.spawnSync(["sh", "-c", "echo $HOME $SECRET"]).stdout}`;
    return [{}, { HOME: "/set" }, { SECRET: "set" }].map((set) => Object.assign(process.env, set) && look());
  };
  expect(await run(starts.accounts(), body)).toEqual(["/home/app\n", "/home/app\n", "/root\n"]);
});

const withBytes = (entry) => ["sh", "-c", `exec env "$(printf '${entry}')" "$@"`, "sh"];

for (const [name, expected, ...args] of [
  ["a value isn't UTF-8", "ODD=a\xffb", withBytes("ODD=a\\377b")],
  ["a name isn't UTF-8", "O\xffD=a", withBytes("O\\377D=a")],
  ["no code may be made from strings", "HOME=/root", [], ["--disallow-code-generation-from-strings"]],
  ["ShadowRealm is turned off", "HOME=/root", ["env", "BUN_JSC_useShadowRealm=0"]],
  ["ShadowRealm has been taken away", "HOME=/root", [], [], NO_REALM],
  ["there is no realm, and a value isn't UTF-8", "ODD=a\xffb", withBytes("ODD=a\\377b"), [], NO_REALM, ""],
  ["there is no realm, and a name isn't UTF-8", "O\xffD=a", withBytes("O\\377D=a"), [], NO_REALM, ""],
  [
    "there is no realm, and an empty variable was set",
    "HOME=/root",
    [],
    [],
    NO_REALM,
    'process.env.NEW = "";',
  ],
  [
    "there is no realm, and a variable was changed",
    "A=old",
    ["env", "A=old"],
    [],
    NO_REALM,
    'process.env.A = "new";',
  ],
]) {
  rootTest(`a child has no other variable changed or added if ${name}`, async () => {
    const [before, after] = await aroundDrop(...args);
    const others = (entries) => entries.filter((entry) => !/^(HOME|USER|LOGNAME)=/.test(entry));
    expect(before).toContain(expected);
    // Bun 1.4.0 makes a realm's code despite the flag.
    if (name.startsWith("no code") && Bun.version === "1.4.0") expect(others(after)).toEqual(others(before));
    else expect(after).toEqual(before);
  });
}
