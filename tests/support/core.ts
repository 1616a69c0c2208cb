// The core paths, as commands that need no tool but Bun, for kernels other than the host's.
// Each case is a folder to run in, Bun's arguments, and a check of what it printed.
import { expect } from "bun:test";
import { chmodSync, chownSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { all, bare, script } from "./harness.ts";
import { project } from "./project.ts";
import { checkout, folder } from "./stage.ts";

/** `body` also gets `reads`, which tells which of root's and group 7's files each kind of thread can read. */
export function scriptCase(name, body, expected) {
  const path = folder({ root: "", seven: "" });
  chmodSync(join(path, "root"), 0o600);
  chownSync(join(path, "seven"), 1, 7);
  chmodSync(join(path, "seven"), 0o040);
  const withReads = async (library, witness, path, body) => {
    const inWorker = await witness.worker();
    const reads = async () => {
      const ways = [
        (file) => witness.fs.readFileSync(file),
        (file) => witness.fs.promises.readFile(file),
        (file) =>
          inWorker(
            (_, witness, file) => witness.attempt(() => witness.fs.readFileSync(file)).code,
            file,
          ).then((code) => code === "ok" || Promise.reject(code)),
      ];
      const seen = [];
      for (const name of ["root", "seven"]) {
        for (const way of ways)
          if ((await witness.attempt(() => way(`${path}/${name}`))).code === "ok") seen.push(name);
      }
      return seen.join();
    };
    return body(library, witness, reads, inWorker);
  };
  const main = script(`(library, witness, path) => (${withReads})(library, witness, path, ${body})`, path);
  return {
    name,
    cwd: dirname(main),
    args: [main],
    check: (output) => expect(JSON.parse(output).result).toMatchObject(expected),
  };
}

export function suiteCase(name, fixture, options, args, pass) {
  const check = (output) =>
    expect(output).toMatch(new RegExp(`^ ${pass} pass\\n(?: \\d+ snap.*\\n)? 0 fail`, "m"));
  return { name, cwd: project(fixture, options).cwd, args: ["test", "--timeout=60000", ...args], check };
}

const [BOTH, SEVEN] = ["root,root,root,seven,seven,seven", "seven,seven,seven"];

export const coreCases = () => [
  scriptCase(
    "reading",
    async (library, witness, _, inWorker) => {
      witness.libc.setgroups(2, Uint32Array.of(3, 4));
      witness.libc.setresuid(1, 2, 0);
      const threads = library.inspectThreads().map(({ credentials }) => `${credentials}`);
      const worker = await inWorker((library) => `${library.Credentials.current()}`);
      return [
        witness.states(),
        [...new Set([`${library.Credentials.current()}`, worker, ...threads])],
        witness.ids.fsgid,
        library.isPrivileged(),
        library.currentCapabilities().ambient,
      ];
    },
    [[{ uid: [1, 2, 0, 2], groups: [3, 4] }], ["uid=1 gid=0 euid=2 suid=0 fsuid=2 groups=3,4"], 0, true, []],
  ),
  {
    name: "the demo",
    cwd: folder({ "demo.ts": readFileSync(join(checkout, "docs/examples/demo.ts")) }),
    args: ["demo.ts"],
    check: (output) =>
      expect(output).toMatch(
        /port 80 .*dropped to uid=65534 .*: (\d+) of \1\n.*hello from uid 65534.*root stays gone/s,
      ),
  },
  scriptCase(
    "a plain drop",
    async (library, witness, reads) => [
      await reads(),
      library.dropPrivileges("5:7") && witness.states(),
      await reads(),
      witness.libc.setuid(0),
      witness.child(),
      library.isPrivileged(),
    ],
    [BOTH, [bare(5, 7)], SEVEN, -1, { uid: all(5), prm: "0" }, false],
  ),
  scriptCase(
    "a drop with options",
    async (library, witness, reads, inWorker) => {
      library.dropPrivileges("5:5", {
        keepCapabilities: ["CAP_NET_BIND_SERVICE"],
        clearBoundingSet: true,
        noNewPrivs: true,
      });
      const flags = (_, witness) => [witness.syscall("prctl", 39), witness.syscall("prctl", 7)];
      const shown = library.inspectThreads().every(({ capabilities }) => capabilities.noNewPrivs);
      return [
        witness.states(),
        await reads(),
        flags(library, witness),
        await inWorker(flags),
        shown,
        witness.libc.setuid(0),
      ];
    },
    [[{ ...bare(5), eff: "400", prm: "400", bnd: "400" }], "", [1, 0], [1, 0], true, -1],
  ),
  scriptCase(
    "Proc::UID's operations",
    async (library, witness, reads) => {
      const seen = [];
      for (const [name, id] of [
        ["dropGidTemp", 7],
        ["dropUidTemp", 5],
        ["restoreUid"],
        ["restoreGid"],
        ["dropGidPerm", 6],
        ["dropUidPerm", 5],
      ]) {
        library[name](id);
        seen.push([witness.states().map(({ uid, gid }) => `${uid} ${gid}`), await reads()]);
      }
      return seen;
    },
    [
      [["0,0,0,0 0,7,0,7"], BOTH],
      [["0,5,0,5 0,7,0,7"], SEVEN],
      [["0,0,0,0 0,7,0,7"], BOTH],
      [["0,0,0,0 0,0,0,0"], BOTH],
      [["0,0,0,0 6,6,6,6"], BOTH],
      [["5,5,5,5 6,6,6,6"], ""],
    ],
  ),
  scriptCase(
    "withUser",
    async (library, witness, reads) => {
      const before = witness.states();
      const inside = await library.withUser("5:7", async () => [
        witness.states(),
        await reads(),
        witness.child(),
      ]);
      return [inside, Bun.deepEquals(before, witness.states()), await reads()];
    },
    [[[{ uid: [5, 5, 0, 5], groups: [7], eff: "0" }], SEVEN, { uid: all(5), prm: "0" }], true, BOTH],
  ),
  scriptCase(
    "chownTree and dropCapabilities",
    (library, witness) => {
      const tree = `${import.meta.dir}/tree`;
      witness.fs.mkdirSync(`${tree}/folder`, { recursive: true });
      witness.fs.writeFileSync(`${tree}/folder/file`, "");
      witness.fs.symlinkSync(import.meta.path, `${tree}/link`);
      const result = library.chownTree(tree, "5:6");
      library.dropPrivileges("5:6", { keepCapabilities: ["CAP_NET_BIND_SERVICE"] });
      library.dropCapabilities();
      return [
        result,
        ["folder/file", "link"].map((name) => witness.fs.statSync(`${tree}/${name}`).uid),
        witness.states(),
      ];
    },
    [{ changed: 4, skipped: [] }, [5, 0], [bare(5, 6)]],
  ),
  suiteCase("the preload in a user's checkout", "ordinary", { owner: "4321:77" }, [], 38),
  suiteCase("the preload in root's checkout", "ordinary", {}, [], 38),
];
