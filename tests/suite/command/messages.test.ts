// The command's messages name the cause, and advise only what someone with the command alone can do.
import { expect } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { REWORDINGS, reword } from "../../../src/command/advice.ts";
import { FLAGS, launch, line, programs } from "../../support/command.ts";
import { anyTest, exec, rootTest } from "../../support/harness.ts";
import { read } from "../../support/samples.ts";
import { checkout, folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const FOR_CALLERS =
  /call it|this call|Call |groups: "keep"|[a-z][A-Z]\w+\(\)|inheritCapabilities|chroot last|before the uid|dropPrivileges|Drop for good|this library|--no-ffi-cc/;

const MOUNT = 'mkdir "data/my db"; mount -t tmpfs none "data/my db"; touch "data/my db/file"';
const FILE_MOUNT = "touch data/conf; ln outside twin; mount --bind outside data/conf";
for (const [script, more, said] of [
  [MOUNT, [], '1 skipped, 0 failed. First: "data/my db" is another mount, and needs its own --chown'],
  [MOUNT, ["data/my db"]],
  [`${MOUNT}; ln -s "data/my db" link`, ["./link//"]],
  [MOUNT, ["data/my db/file"], "needs its own --chown"],
  [FILE_MOUNT, [], '"data/conf" is another mount'],
  [FILE_MOUNT, ["data/conf"], '1 skipped, 0 failed. First: "data/conf" has a hard link outside'],
  ["ln outside data/linked", [], '"data/linked" has a hard link outside its --chown path'],
  ["mknod data/null c 1 3", [], '"data/null" is a device'],
  [
    `${MOUNT}; ln outside data/linked`,
    [],
    '2 skipped.*"data/my db" is another mount.*"data/linked" has a hard link',
  ],
  [`${MOUNT}; ln outside data/linked`, ["data/my db"], '1 skipped, 0 failed. First: "data/linked"'],
]) {
  rootTest(`--chown of data and [${more}], after ${script}, says: ${said ?? "nothing"}`, async () => {
    const cwd = folder({ "data/file": "", outside: "" });
    const options = ["data", ...more].flatMap((path) => ["--chown", path]);
    const show = ["sh", "-c", 'stat -c %u "data/my db/file" 2>&-; true'];
    const result = await launch([...options, "app", ...show], { cwd, start: starts.inside("-m", script) });
    expect(result).toMatchObject({ status: 0, stderr: said ? line(said) : "" });
    if (!said) expect(result.stdout).toBe("2000\n");
    expect(["data/file", "outside"].map((name) => statSync(join(cwd, name)).uid)).toEqual([2000, 0]);
  });
}

for (const [args, start, status, said] of [
  ["--chown . app", () => starts.without("chown"), 0, "takes CAP_CHOWN .in Docker, --cap-add CHOWN.\\."],
  ["--chown closed 5:5", () => starts.only("chown", "setuid", "setgid"), 0, "takes CAP_DAC_OVERRIDE"],
  [
    "--chown /dev/stdout app",
    () => ["sh", "-c", '{ "$@"; echo $? > status; } | cat; exit $(cat status)', "sh"],
    125,
    "no path, such as a pipe. Leave that --chown out",
  ],
  ["--chown missing app", () => starts.root, 125, "Create it first"],
  ["--inherit-groups app", starts.keepGroups, 125, "Leave out --inherit-groups"],
  ["app", () => starts.holding(7, "setuid"), 125, "without CAP_SETGID. Start it as root"],
  [
    "7:7",
    () => [...starts.holding(7, "setuid").toSpliced(3, 1, "--groups=27")],
    125,
    "its groups without CAP_SETGID. Start it as root",
  ],
  ["app", () => starts.rootless, 125, "Use an ID in /proc/self/uid_map"],
  ["app", () => starts.inShell("ulimit -v 2000000"), 125, "MemoryDenyWriteExecute.*memory limit .ulimit -v"],
]) {
  rootTest(`${args} ends with ${status}, and says: ${said}`, async () => {
    const cwd = folder({ "closed/file": "" });
    await exec(["sh", "-ec", "chown 7 closed; chmod 700 closed"], { cwd });
    const result = await launch([...args.split(" "), "true"], { cwd, start: start() });
    expect(result.stderr).not.toMatch(FOR_CALLERS);
    expect(result).toMatchObject({ status, stderr: line(said) });
  });
}

rootTest("a user who is over its limit on processes is told of that limit", async () => {
  // Bun aborts if its compiler or collector can't start a thread. Only the long form lets these variables turn those threads off.
  const env = { BUN_JSC_useConcurrentJIT: "0", BUN_JSC_useGC: "0", DO_NOT_TRACK: "1" };
  const options = { start: ["prlimit", "--nproc=1"], by: ["bun", ...FLAGS, stage("bun-privileges")], env };
  expect(await launch(["app", "true"], options)).toMatchObject({
    status: 126,
    stderr: line("more processes and threads than its limit, RLIMIT_NPROC.*ulimit -u"),
  });
});

rootTest("without --inherit-groups, as advised, the start with an unmapped group works", async () => {
  expect((await launch(["app", "id", "-G"], { start: starts.keepGroups() })).output).toBe("2000 2001 2002\n");
});

const librarySource = () =>
  [...new Bun.Glob("src/{accounts,system,transition}/**/*.ts").scanSync(checkout)].map(read).join("\n");

anyTest("each piece of advice that the command rewords is one that the library gives", () => {
  const source = librarySource();
  for (const [advice] of REWORDINGS) expect(source.includes(advice) ? "found" : advice).toBe("found");
});

anyTest("the library's advice for callers is reworded, but for what the command can't meet", () => {
  const code = librarySource().replace(/^\s*(\/\/|\/?\*).*/gm, "");
  const texts = [...code.matchAll(/(["'`])(.*?)\1/g)].map(([, , text]) => text.trim());
  // Only a sentence is advice. Another one may follow it, from a variable.
  const left = texts.filter(
    (text) => /\.(\$\{\w+\})?$/.test(text) && FOR_CALLERS.test(reword(`A cause. ${text}`)),
  );
  expect(left.sort()).toEqual([
    "Capsicum's capability mode isn't supported. Make this call before cap_enter.",
    "This call changes no group. Leave it out, or use dropPrivileges.",
  ]);
});

for (const [command, path, status, said] of [
  ["bun server.ts", "home/.bun/bin", 127, 'Found no "bun".*can\'t enter "@/home", [^"]*'],
  ["bun server.ts", "links", 127, 'Found no "bun".*can\'t enter "@/home", [^"]*'],
  ["home/.bun/bin/bun server.ts", "links", 126, 'can\'t enter "@/home", on the way to it\\.'],
  ["./job", "links", 126, 'can\'t enter "@/home", on the way to its interpreter\\.'],
]) {
  rootTest(`${command}, with Bun in root's home and ${path} on PATH, names the closed folder`, async () => {
    const cwd = programs({ job: "#!home/.bun/bin/bun\n" });
    const script = `mkdir -p home/.bun/bin links; chmod 700 home
      ln -s ${stage("bun")} home/.bun/bin/bun; ln -s ../home/.bun/bin/bun links/bun`;
    await exec(["sh", "-ec", script], { cwd });
    const options = { cwd, env: { PATH: `${cwd}/${path}:/usr/bin` }, by: [stage("bun-privileges")] };
    const stderr = expect.stringMatching(new RegExp(`^bun-privileges: .*${said.replace("@", cwd)}\\n$`));
    expect(await launch(["app", ...command.split(" ")], options)).toMatchObject({ status, stderr });
  });
}

rootTest(
  "where the user may have been left out, the message says that the first word is the user",
  async () => {
    const accounts = { passwd: "bun:x:1000:1000::/home/bun:\n" };
    const FIRST = 'The first word, "bun", was taken as the user. The command comes after the user.';
    for (const [words, status, ending, options] of [
      ["bun run start", 127, FIRST, { accounts }],
      ["bun server.ts", 127, `${FIRST} A source file needs "bun" in front.`, { accounts }],
      ["bun run start", 125, FIRST],
      ["sh start.sh", 125, FIRST.replace("bun", "sh")],
      ["app ghost", 127, 'can reach. A package\'s command or script needs "bun run" in front.'],
    ]) {
      const result = await launch(words.split(" "), options);
      expect([result.status, result.stderr.slice(-ending.length - 1)]).toEqual([status, `${ending}\n`]);
    }
  },
);
