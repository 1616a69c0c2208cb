// COMMAND gets from the command just what it gets from setpriv. The release check runs this under each shell.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { FLAGS, launch, line, programs } from "../../support/command.ts";
import { rootTest, spawn } from "../../support/harness.ts";
import { commandIn, folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

// All text here is Latin-1, so that it can hold any byte.
const OURS = () => [stage("bun-privileges"), "5:5"];
const LONG_FORM = () => [stage("bun"), ...FLAGS, ...OURS()];
const STARTS = {
  "as root": { start: [], peer: starts.user(5) },
  "without root": { start: starts.user(5), peer: ["setpriv"] },
};

const VARIABLES = ["cat", "/proc/self/environ"];
const DESCRIPTORS = ["find", "/proc/self/fd/", "-mindepth", "1", "-printf", "%f %m %l\\0"];
const LIMITS = ["cat", "/proc/self/limits"];
const ARGUMENTS = ["printf", "%s\\0"];

/** What `command` prints behind `by`, after `script` has run in bash. Only `env` can start it with any variables. */
async function printed(start, by, { script = "", variables = [], command, cwd }) {
  const words = ["env", "-i", `PATH=${stage()}:/usr/bin`, ...variables, ...by, ...command];
  const list = join(folder(), "words");
  writeFileSync(list, `${words.join("\0")}\0`, "latin1");
  const shell = `mapfile -d "" words < ${list}; exec > /dev/null 2>&1 < /dev/null; ${script}\nexec "$@" "\${words[@]}" >> ${list}.out`;
  const status = await spawn(["bash", "-c", shell, "bash", ...start], { cwd }).exited;
  const parts = readFileSync(`${list}.out`, "latin1")
    .replaceAll(list, "LIST")
    .replace(/\/proc\/\d+/g, "/proc/PID")
    .split("\0");
  return {
    status,
    parts: command === VARIABLES ? parts.filter((part) => !/^(HOME|USER|LOGNAME)=/.test(part)).sort() : parts,
  };
}

async function expectSame({ start, peer }, options, by = OURS()) {
  const given = { ...options, cwd: folder() };
  const expected = await printed(start, peer, given);
  expect([expected.status, expected.parts.join("") !== ""]).toEqual([0, true]);
  expect(await printed(start, by, given)).toEqual(expected);
}

const large = (count, bytes) => Array.from({ length: count }, (_, at) => `LARGE_${at}=${"x".repeat(bytes)}`);
const variables = (...list) => ({ variables: list, command: VARIABLES });
const descriptors = (script) => ({ script, command: DESCRIPTORS });
const ALL_NAMEABLE = "exec 3< /etc/passwd 4> /dev/null 5<&3 6<&3 7< /usr 8<&3 9< /etc/group";

const CASES = {
  "names that a shell can't hold": variables(
    "log.level=debug",
    "INPUT_MY-KEY=1",
    "1st=a",
    "a b=c",
    "caf\xe9=1",
  ),
  "an exported bash function": variables("BASH_FUNC_greet%%=() {  echo hi\n}"),
  "bytes that aren't UTF-8 in a value": variables("A=caf\xe9", "NODE_A=\xff\x01\x81\x88", "B=\xef\xbb\xbf"),
  "what a shell rewrites": variables(
    "IFS=x",
    "PPID=1",
    "PWD=/usr",
    "OLDPWD=/no",
    "OPTIND=7",
    "SHLVL=9",
    "_=a",
    "PS1=b",
    "LINENO=3",
    "RANDOM=4",
  ),
  "the script's own names": variables(
    "lines=a",
    "line=b",
    "fd=c",
    "tools=/tmp",
    "words=d",
    "ASIDE_FROM_BUN_A=e",
    "BUN_PRIVILEGES_LINE_0=f",
    "BUN_PRIVILEGES_LINE_99=g",
  ),
  "1.1 MB in a few variables": variables("a.b=c", ...large(11, 100_000)),
  "1.1 MB in many variables": variables("a.b=c", ...large(2000, 550)),
  "the longest variable": variables(`a.b=${"x".repeat(131_067)}`),
  "more than can be copied": { variables: large(19, 100_000), command: ["printenv", "LARGE_18"] },
  "1.1 MB of variables, under a stack limit that can't rise": {
    script: "ulimit -s 8192",
    variables: large(11, 100_000),
    command: ["printenv", "LARGE_10"],
  },
  "bytes that aren't UTF-8 in arguments": {
    command: [...ARGUMENTS, "caf\xe9", "", "\xff\xfe", "\xed\xa0\x80", "\xef\xbb\xbf", "--"],
  },
  "1.9 MB of arguments": { variables: large(1, 100_000), command: [...ARGUMENTS, ...large(19, 100_000)] },
  "such bytes in the program's name, and in PATH": {
    script: "mkdir -p $'bin\\xe9'; cp -n /usr/bin/echo $'bin\\xe9/caf\\xe9'",
    variables: [`PATH=${stage()}:/usr/bin:bin\xe9`],
    command: ["caf\xe9", "ran"],
  },
  "no descriptor": descriptors(""),
  "descriptor 3": descriptors("exec 3< /etc/passwd"),
  "descriptor 9": descriptors("exec 9< /etc/passwd"),
  "descriptors 3 to 9": descriptors(ALL_NAMEABLE),
  "descriptors 10, 11, 255 and 400": descriptors(
    "exec 10< /etc/passwd 11< /usr 255< /etc/group 400> /dev/null",
  ),
  "closed standard streams": {
    script: "exec <&- 2>&-",
    command: ["bash", "-c", "for fd in 0 1 2; do [ ! -L /dev/fd/$fd ] || echo $fd; done"],
  },
  "a descriptor's position": {
    script: "exec 3< /etc/passwd; read -r _ <&3",
    command: ["bash", "-c", "cat <&3"],
  },
  "a soft limit on open files": { script: "ulimit -Sn 500", command: LIMITS },
  "a hard one": { script: "ulimit -n 500; ulimit -Sn 100", command: LIMITS },
  "the stack's limit, beside large variables": {
    script: "ulimit -Ss 4096",
    variables: large(2, 100_000),
    command: LIMITS,
  },
};

for (const [how, start] of Object.entries(STARTS)) {
  for (const [name, given] of Object.entries(CASES))
    rootTest(`${how}, as by setpriv: ${name}`, () => expectSame(start, given));

  rootTest(`${how}, the long form passes on variables, arguments and descriptor 3`, async () => {
    const names = [
      "names that a shell can't hold",
      "bytes that aren't UTF-8 in a value",
      "bytes that aren't UTF-8 in arguments",
      "no descriptor",
      "descriptor 3",
    ];
    for (const name of names) await expectSame(start, CASES[name], LONG_FORM());
  });

  rootTest(`${how}, random names, values and arguments are passed on`, async () => {
    const byte = fc.oneof(
      fc.constantFrom(..."\n =\\'\"$`*%"),
      fc.integer({ min: 1, max: 255 }).map((code) => String.fromCharCode(code)),
    );
    const bytes = fc.string({ unit: byte, maxLength: 12 });
    const name = fc.oneof(
      fc.stringMatching(/^(BUN_|NODE_|v)[a-z_]{1,4}$/),
      bytes.map((text) => `v${text.replaceAll("=", "")}`),
    );
    const property = fc.asyncProperty(fc.dictionary(name, bytes), fc.array(bytes), async (values, args) => {
      await expectSame(start, variables(...Object.entries(values).map((pair) => pair.join("="))));
      await expectSame(start, { command: [...ARGUMENTS, "first", ...args] });
    });
    await fc.assert(property, {
      seed: Number(process.env.SEED ?? 80),
      numRuns: Number(process.env.RUNS ?? 12),
    });
  });
}

rootTest("no variable's value is on any command line, plainly or encoded", async () => {
  const log = join(folder(), "log");
  const start = ["strace", "-f", "-s", "100000", "-o", log, "-e", "trace=execve"];
  expect(
    (await launch(["app", "printenv", "TOKEN"], { start, env: { TOKEN: "secret".repeat(3) } })).output,
  ).toMatch(/^secret/);
  const trace = readFileSync(log, "utf8");
  const encoded = [0, 1, 2].map((at) => btoa("secretsecretsecret".slice(at, at + 9)));
  expect([trace.includes("base64"), ["secret", ...encoded].filter((text) => trace.includes(text))]).toEqual([
    true,
    [],
  ]);
});

const asBash = starts.withShell("bash");
for (const [name, start, shell, SHELLOPTS] of [
  ["sh -x", [], ["sh", "-x"]],
  ["bash -x", [], ["bash", "-x"]],
  ["an exported SHELLOPTS", [...asBash, "env", "SHELLOPTS=xtrace"], [], "xtrace"],
  ["BASH_XTRACEFD", [...asBash, "env", "SHELLOPTS=xtrace", "BASH_XTRACEFD=1"], [], "xtrace"],
]) {
  rootTest(`a trace by ${name} shows no variable and no argument`, async () => {
    const secret = "secret".repeat(3);
    const options = {
      start,
      by: [...shell, stage("bun-privileges")],
      env: { TOKEN: secret, NODE_TOKEN: secret },
    };
    const report = 'console.log("got", process.env.NODE_TOKEN.length, process.env.SHELLOPTS)';
    const { output } = await launch(["app", "bun", "-e", report, secret], options);
    // The script's first two commands are traced, and hold nothing of the start's.
    expect(output.replace(/^\+ (: \/.*|set \+x|2>&-) *\n/gm, "")).toBe(`got 18 ${SHELLOPTS}\n`);
  });
}

const hiding = (name) =>
  starts.inside("-m", `for file in /usr/bin/${name} /bin/${name}; do mount --bind /dev/null $file; done`);

for (const [name, start] of Object.entries({
  "without base64": () => hiding("base64"),
  "without stat": () => hiding("stat"),
  "with a base64 that fails": () => starts.inside("-m", "mount --bind /usr/bin/false /usr/bin/base64"),
  "without root or the JIT": () => [...starts.inShell("ulimit -v 2000000"), ...starts.user(5)],
  "without root or /proc": () => [...starts.inside("-m", "mount -t tmpfs none /proc"), ...starts.user(5)],
})) {
  // Bun 1.4 itself can't run a user's file without /proc.
  if (name.endsWith("/proc") && Bun.version.startsWith("1.4.")) continue;
  rootTest(`${name}, a start still passes on ordinary variables, and none of its own`, async () => {
    const given = ["A=é b", "NODE_ENV=test", "BUN_OPTIONS=--smol", `PATH=${stage()}:/usr/bin`];
    const { stdout, stderr } = await launch(["5:5", "env", "-0"], {
      start: [...start(), "env", "-i", ...given],
      by: [commandIn(stage())],
    });
    // Without /proc, Bun takes the file for a package's script, and adds the variables of `bun run`.
    const seen = stdout
      .split("\0")
      .filter((entry) => entry && !/^(HOME|PWD|SHLVL|_|NODE|npm_\w+)=/.test(entry));
    expect([seen.sort(), stderr]).toEqual([given.sort(), ""]);
  });
}

rootTest("a descriptor that a launcher closed is named, and none of Bun's takes its place", async () => {
  const launcher = programs({ bun: `#!/bin/sh\nexec ${stage("bun")} "$@" 3<&- 4<&-` });
  const options = {
    start: ["bash", "-c", 'exec "$@" 3< /etc/passwd 4<&3', "bash"],
    env: { PATH: `${launcher}:${stage()}:/usr/bin` },
  };
  expect(await launch(["app", "ls", "/proc/self/fd"], options)).toMatchObject({
    stdout: "0\n1\n2\n3\n",
    stderr: line("won't get descriptor 3 or 4"),
  });
});
