// A simulation of other kernels on this one: the library is shown their status text, and filters give their errors.
// The witness reads the real /proc.
import { expect } from "bun:test";
import { FLAGS, launch, STATUS } from "../../support/command.ts";
import { all, bare, exec, rootTest, run, runThrowing } from "../../support/harness.ts";
import { parse } from "../../support/proc.ts";
import { bunTest, project } from "../../support/project.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

// The fields that each lacks, and the calls that fail there. Only the library decodes /proc as Latin-1.
const KERNELS = {
  "Linux 3.10": [
    ["CapAmb", "NoNewPrivs"],
    [
      ["prctl", 22, { args: [47] }],
      ["memfd_create", 38],
    ],
  ],
  "Linux 4.4": [["NoNewPrivs"], []],
  "gVisor of August 2026": [
    ["NoNewPrivs", "SigBlk", "SigPnd"],
    [
      ["setfsuid", 38],
      ["setfsgid", 38],
      ["prctl", 1, { args: [28] }],
    ],
  ],
  "a kernel that hides its ambient set": [["CapAmb", "NoNewPrivs"], []],
};

function pretend(sabotage, [fields, faults]) {
  const decode = Buffer.prototype.toString;
  const hidden = new RegExp(`^(${fields.join("|")}):.*\n`, "gm");
  Buffer.prototype.toString = function (...args) {
    return args[0] === "latin1" ? decode.apply(this, args).replace(hidden, "") : decode.apply(this, args);
  };
  for (const fault of faults) sabotage(...fault);
}

const under = (kernel, start, body) =>
  runThrowing(
    start,
    `(library, witness, kernel) => { (${pretend})(witness.sabotage, kernel); return (${body})(library, witness); }`,
    KERNELS[kernel],
  );

for (const [kernel, canKeep] of [
  ["Linux 3.10", false],
  ["Linux 4.4", true],
  ["gVisor of August 2026", true],
]) {
  rootTest(
    `${kernel}: the command drops, and ${canKeep ? "keeps a capability" : "refuses --cap-add"}`,
    async () => {
      const cwd = folder({
        "pretend.ts": `(${pretend})(require("${stage("support/kernel.ts")}").sabotage, ${JSON.stringify(KERNELS[kernel])});`,
      });
      const by = ["bun", ...FLAGS, "--preload", `${cwd}/pretend.ts`, stage("bun-privileges")];
      const start = (...options) => launch([...options, "5:5", ...STATUS], { by });
      expect(parse((await start("--no-new-privs")).stdout)).toMatchObject({ ...bare(5), nnp: true });
      const { status, stdout } = await start("--cap-add", "CHOWN");
      if (canKeep) expect(parse(stdout)).toMatchObject({ uid: all(5), prm: "1", amb: "1" });
      else expect([status, stdout]).toEqual([125, ""]);
    },
  );
}

for (const kernel of Object.keys(KERNELS)) {
  rootTest(`${kernel}: reading, a scope, and a drop with options`, async () => {
    const seen = await under(kernel, starts.inheritable, async (library, witness) => {
      await witness.worker();
      const before = [witness.flat(library.Credentials.current()), library.currentCapabilities().ambient];
      const inside = library.withUser("6:6", () => witness.states());
      library.dropPrivileges("5:5", {
        keepCapabilities: ["CAP_CHOWN"],
        clearBoundingSet: true,
        noNewPrivs: true,
      });
      return [
        before,
        inside,
        witness.states(),
        library.inspectThreads().every(({ capabilities }) => capabilities.noNewPrivs),
      ];
    });
    expect(seen).toMatchObject([
      [{ uid: all(0), gid: all(0) }, []],
      [{ uid: [6, 6, 0, 6], eff: "0" }],
      [{ ...bare(5), eff: "1", prm: "1", bnd: "1", nnp: true }],
      true,
    ]);
  });

  rootTest(`${kernel}: a thread that skips no_new_privs is found by asking it`, async () => {
    const error = await under(kernel, starts.root, async (library, witness) => {
      await (await witness.worker())((_, witness) =>
        witness.sabotage("prctl", 0, { args: [38], everyThread: false }),
      );
      return witness.attempt(() => library.dropPrivileges("5:5", { noNewPrivs: true }));
    });
    expect(error).toMatchObject({
      code: "ERR_VERIFICATION_FAILED",
      message: expect.stringContaining("no_new_privs 0"),
    });
  });

  rootTest(`${kernel}: the preload makes file modes apply to root`, async () => {
    const files = {
      "bunfig.toml": '[test]\npreload = ["./pretend.ts", "bun-privileges/preload"]\n',
      "pretend.ts": `(${pretend})(require("${stage("support/kernel.ts")}").sabotage, ${JSON.stringify(KERNELS[kernel])});`,
    };
    expect(await bunTest(starts.root, project("ordinary", { files }))).toMatchObject({ status: 0, pass: 38 });
  });
}

rootTest("an ambient set that /proc hides is read, restored and verified by asking", async () => {
  const hiding = "a kernel that hides its ambient set";
  const seen = await under(hiding, starts.ambient("chown", "sys_admin"), async (library, witness) => {
    const before = witness.states();
    library.withUser("5:5", () => {});
    const after = [witness.states(), library.inspectThreads().at(-1).capabilities.ambient.length];
    await (await witness.worker())((_, witness) =>
      witness.sabotage("prctl", 0, { args: [47, 2], everyThread: false }),
    );
    return [before, after, witness.attempt(() => library.withUser("5:5", () => {})).message];
  });
  expect(seen).toEqual([seen[0], [seen[0], 4], expect.stringContaining("ambient bit")]);
});

rootTest("a filter's EINVAL doesn't hide an ambient set, nor its ENOSYS a filesystem ID", async () => {
  const seen = await run(starts.ambient("sys_admin"), (library, witness) => {
    witness.syscall("setfsuid", 7);
    witness.sabotage("prctl", 22, { args: [47] });
    witness.sabotage("setfsuid", 38);
    return [
      library.currentCapabilities().ambient.length,
      library.Credentials.current().uid.fs,
      library.inspectThreads()[0].credentials.uid.fs,
    ];
  });
  expect(seen).toEqual([3, 7, 7]);
  const dropped = (library, witness) =>
    witness.sabotage("prctl", 22, { args: [47] }) ?? (library.dropPrivileges("5:5") && witness.states());
  expect(await run(starts.ambient("sys_admin"), dropped)).toMatchObject([bare(5)]);
});

const NO_JIT = { BUN_JSC_useJIT: "0" };

rootTest("without the JIT, isPrivileged still tells an ordinary user from the others", async () => {
  const cwd = folder({ "main.ts": 'console.log(require("bun-privileges").isPrivileged())' });
  const answers = [];
  for (const start of [
    starts.user(),
    starts.user(65534),
    starts.root,
    starts.only(),
    starts.ambient(),
    starts.hostRoot(""),
  ]) {
    answers.push((await exec([...start, "bun", "main.ts"], { cwd, env: NO_JIT })).output.trim());
  }
  expect(answers.join()).toBe("false,false,true,true,true,true");
});

rootTest("without the JIT, the preload does nothing for an ordinary user, and stops root's run", async () => {
  const made = () => project("ordinary", { owner: "1000:1000" });
  expect(await bunTest(starts.user(), made(), [], { ...NO_JIT, HOME: "." })).toMatchObject({
    status: 0,
    pass: 38,
  });
  expect(await bunTest(starts.root, made(), [], NO_JIT)).toMatchObject({
    status: 1,
    pass: 0,
    output: expect.stringContaining("needs the JIT"),
  });
});
