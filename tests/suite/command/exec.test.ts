// What the command's command keeps, how it is found, and what is said if it can't be run.
import { expect } from "bun:test";
import { chmodSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { FLAGS, launch, line, programs } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

// musl leaves its own reserved signal, 34, ignored after any change of IDs, by process.setgid too.
const IGNORED = readFileSync("/proc/self/maps", "utf8").includes("musl")
  ? "0000000200000000"
  : "0000000000000000";

rootTest("arguments, process ID, folder, input, status and signals are the command's own", async () => {
  const cwd = folder();
  const args = ["--", "", "a b", "--help", "-e", "--puid", "$HOME", "*", "a=é\n"];
  const script = `printf "[%s]" "$@" $(($$ - PID)) "$(pwd -P)" "$(cat)"; yes | head -1
    grep ^SigIgn /proc/self/status; exit 7`;
  const start = ["sh", "-c", 'PID=$$ exec "$@"', "sh"];
  const stdin = Buffer.from("input");
  expect(await launch(["app", "sh", "-c", script, "sh", ...args], { start, cwd, stdin })).toMatchObject({
    output: `[${args.join("][")}][0][${cwd}][input]y\nSigIgn:\t${IGNORED}\n`,
    status: 7,
  });
  expect((await launch(["app", "cat", "/proc/self/cmdline"])).output).toBe("cat\0/proc/self/cmdline\0");
});

for (const env of [
  {},
  { BUN_RUNTIME_TRANSPILER_CACHE_PATH: "/cache", BUN_OPTIONS: "--smol --preload ./missing.ts", TZ: "" },
  { BUN_RUNTIME_TRANSPILER_CACHE_PATH: "", BUN_INSPECT_PRELOAD: "", BUN_JSC_useJIT: "0", TZ: "Asia/Tokyo" },
  { NODE_ENV: `a 'b' "c" \\ $(echo ran) \`echo ran\` *\n\n`, NODE_TLS_REJECT_UNAUTHORIZED: "0" },
  { TEXT: "\nexport BUN_UNSET=1 NODE_$(id)=1 BUN_A;id BUN_TWICE ", BUN_TWICE: "2", name: "n", word: "w" },
  { OLDPWD: "/usr", script: "s", entry: "e", entries: "s", way_back: "w", BUN_PRIVILEGES_FOLDER: "/usr" },
]) {
  rootTest(`the variables stay as they are: ${JSON.stringify(env)}`, async () => {
    const given = Object.entries({ PATH: `${stage()}:/usr/bin`, ...env }).map((pair) => pair.join("="));
    for (const [start, added] of [
      [starts.root, ["HOME=/home/app", "LOGNAME=app", "USER=app"]],
      [starts.user(2000), []],
    ]) {
      const { stdout, stderr } = await launch(["app", "env", "-0"], {
        start: [...start, "env", "-i", ...given],
      });
      const seen = stdout.split("\0").filter((entry) => entry);
      expect([seen.sort(), stderr]).toEqual([[...given, ...added].sort(), ""]);
    }
  });
}

rootTest("the search goes on past a program that only root may run, and past a folder", async () => {
  const cwd = programs({ "a/job": "#!/bin/sh\necho a", "b/job/file": "", "c/job": "#!/bin/sh\necho c" });
  chmodSync(join(cwd, "a/job"), 0o700);
  const env = { PATH: `${stage()}:/usr/bin:${cwd}/a:${cwd}/b:c` };
  expect(await launch(["app", "job"], { cwd, env })).toMatchObject({ output: "c\n", status: 0 });
});

rootTest("an exported SHELLOPTS does the script no harm, and reaches the command as it came", async () => {
  const bash = starts.withShell("bash");
  for (const SHELLOPTS of ["hashall", "noglob", "allexport:errexit:nounset:pipefail"]) {
    const start = [...bash, "env", `SHELLOPTS=${SHELLOPTS}`];
    expect((await launch(["app", "printenv", "SHELLOPTS"], { start })).output).toBe(`${SHELLOPTS}\n`);
  }
});

const LATER = "#!/bin/sh\necho later";
for (const [name, script, said] of [
  ["a script with no #! line", "echo echo early > a/job; chmod 755 a/job", "no #! line"],
  ["a program that is being written", "cp /bin/true a/job", "open for writing"],
  ["a script with a CRLF line", "printf '#!/bin/sh\\r\\n' > a/job; chmod 755 a/job", "CRLF"],
  ["a CRLF file that isn't executable", "printf '#!/bin/sh\\r\\n' > a/job"],
  ["a script whose interpreter is missing", "echo '#!/missing' > a/job; chmod 755 a/job"],
  ["a loop of links", "ln -s job a/job"],
]) {
  rootTest(`${name} early on PATH ${said ? "ends the search" : "is passed over"}`, async () => {
    const cwd = programs({ "a/.keep": "", "b/job": LATER });
    await exec(["sh", "-ec", script], { cwd });
    // The shell that stays behind holds the file open for writing.
    const start = said === "open for writing" ? ["sh", "-c", 'exec 3>> a/job; ("$@") 3>&-; exit', "sh"] : [];
    const env = { PATH: `${stage()}:/usr/bin:${cwd}/a:${cwd}/b` };
    expect(await launch(["app", "job"], { cwd, env, start })).toMatchObject(
      said ? { status: 126, stdout: "", stderr: line(said) } : { status: 0, output: "later\n" },
    );
  });
}

rootTest("an empty entry of PATH is the working directory, and is searched in its turn", async () => {
  const cwd = programs({ job: "#!/bin/sh\necho here", "b/job": LATER });
  for (const [rest, output] of [
    [`:${cwd}/b`, "here\n"],
    [`${cwd}/b:`, "later\n"],
    ["", "here\n"],
  ])
    expect(await launch(["app", "job"], { cwd, env: { PATH: `${stage()}:/usr/bin:${rest}` } })).toMatchObject(
      { output },
    );
});

rootTest("without PATH, the usual six folders are searched, and none is added for the command", async () => {
  const log = join(folder(), "log");
  const start = ["strace", "-o", log, "-e", "trace=%file", "env", "-u", "PATH"];
  const by = [stage("bun"), ...FLAGS, stage("bun-privileges")];
  expect(await launch(["app", "ghost"], { start, by })).toMatchObject({ status: 127 });
  const searched = new Set(readFileSync(log, "utf8").match(/(?<=")[^"]*(?=\/ghost")/g));
  expect([...searched].slice(0, 6).join(":")).toBe(
    "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
  );

  // The shell has a default of its own, on which it has to find Bun.
  const bin = folder();
  symlinkSync(stage("bun"), join(bin, "bun"));
  const scratch = [...starts.inside("-m", `mount --bind ${bin} /usr/sbin`), "env", "-u", "PATH"];
  const shown = await launch(["app", "printenv", "USER", "PATH"], {
    start: scratch,
    by: [stage("bun-privileges")],
  });
  expect(shown.output).toBe("app\n");
});

// Such a folder may be a mount that doesn't answer.
rootTest(
  "no folder on PATH is looked at after the one that has Bun and the one that has the command",
  async () => {
    const wrapper = programs({ bun: `#!/bin/sh\nexec ${stage("bun")} "$@"` });
    for (const [bin, user] of [
      [stage(), []],
      [wrapper, []],
      [stage(), starts.user(2000)],
    ]) {
      for (const command of ["true", "/usr/bin/true"]) {
        const log = join(folder(), "log");
        const start = ["strace", "-f", "-o", log, "-e", "trace=%file", ...user];
        const options = { start, env: { PATH: `${bin}:/usr/bin:/late` }, by: [stage("bun-privileges")] };
        expect(await launch(["app", command], options)).toMatchObject({ status: 0, output: "" });
        const trace = readFileSync(log, "utf8");
        expect([trace.includes('"/usr/bin/true"'), trace.match(/.*"\/late.*/g)]).toEqual([true, null]);
      }
    }
  },
);

rootTest("the umask is passed on", async () => {
  expect((await launch(["app", "sh", "-c", "umask"], { start: starts.inShell("umask 027") })).output).toMatch(
    /^0?027\n$/,
  );
});

rootTest("a CRLF line that does no harm is run", async () => {
  const cwd = programs({ job: "#!/usr/bin/env -S echo ran\r\n" });
  expect(await launch(["app", "./job"], { cwd })).toMatchObject({ output: "ran ./job\n", status: 0 });
});

for (const [args, status, said, prefix = []] of [
  [[], 125, "No user was given"],
  [["", "id"], 125, "No user was given"],
  [["app"], 125, "No command was given"],
  [["--chown"], 125, "--chown needs a value"],
  [["--cap-add=", "app", "id"], 125, "--cap-add needs a value"],
  [["--puid=5", "app", "id"], 125, 'no option "--puid=5"'],
  [["-e", "app", "id"], 125, 'no option "-e"'],
  [["ghost\n", "id"], 125, 'No user is named "ghost"'],
  [["app", "id"], 125, 'no "bun" on PATH', ["env", "PATH=/unsaid"]],
  [["app", "next"], 127, 'Found no "next".*"bun run" in front'],
  [["app", "server.ts"], 127, '"bun" in front'],
  [["app", "bun server.ts"], 127, "each word"],
  [["app", "--no-new-privs", "id"], 127, "Options go before the user"],
  [["app", "./missing"], 127, 'Found no "./missing"'],
  [["app", "a\nb\x1b"], 127, 'Found no "a.nb.u001b"'],
  [["app", "job"], 127, "that this user can reach"],
  [["app", "closed/job"], 126, "can't reach it"],
  [["app", "./server.ts"], 126, 'isn\'t an executable file.*"bun" in front'],
  [["app", "./open"], 126, "isn't an executable file"],
  [["app", "./fifo"], 126, "isn't an executable file"],
  [["app", "crlf"], 126, "CRLF"],
  [["app", "env-crlf"], 126, "CRLF"],
  [["app", "orphan"], 126, "interpreter"],
  [["app", "bare"], 126, "no #! line"],
  [["app", "./server.ts/job"], 127, "Found no"],
  [["app", "./loop"], 127, "Found no"],
]) {
  rootTest(`${JSON.stringify(args)} ends with ${status}, and says: ${said}`, async () => {
    const cwd = programs({
      "closed/job": "#!/bin/sh\necho ran",
      "open/crlf": "#!/bin/sh\r\necho ran\r\n",
      "open/env-crlf": "#!/usr/bin/env bun\r\nconsole.log(1)\r\n",
      "open/orphan": "#!/missing\n",
      "open/bare": "echo ran\n",
    });
    await exec(["sh", "-ec", "chmod 700 closed; touch server.ts; mkfifo -m 755 fifo; ln -s loop loop"], {
      cwd,
    });
    const env = { TOKEN: "unsaid", PATH: `${stage()}:${cwd}/closed:${cwd}/open:/usr/bin:/unsaid` };
    const result = await launch(args, { cwd, env, by: [...prefix, stage("bun-privileges")] });
    const stderr = expect.stringMatching(new RegExp(`^bun-privileges: .*${said}.*\\n(Usage: .*\\n)?$`));
    expect(result.stderr).not.toContain("unsaid");
    expect(result).toMatchObject({ status, stdout: "", stderr });
  });
}

rootTest("an error output that is closed or full changes no status", async () => {
  for (const redirection of ["2>&-", "2>/dev/full"]) {
    const start = ["sh", "-c", `exec "$@" ${redirection}`, "sh"];
    expect(await launch(["app", "ghost"], { start })).toMatchObject({ status: 127, output: "" });
    expect(await launch(["root", "id", "-u"], { start })).toMatchObject({ status: 0, output: "0\n" });
  }
});
