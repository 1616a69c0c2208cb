// Traces each kind of transition, then runs it again for every system call that the main thread made in it:
// once with that call failing, and once with it reporting success unmade. /proc is read from outside. Needs strace.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { rootTest, script, spawn, watch } from "../support/harness.ts";
import { states } from "../support/proc.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const CALLS =
  "setgroups,setresuid,setresgid,setfsuid,setfsgid,capset,prctl,chroot,chdir,capget,getresuid,getresgid,getgroups," +
  "memfd_create,rt_sigaction,rt_tgsigqueueinfo,openat,read,getdents64,fstat,newfstatat,lseek";

// Between two marks in the trace, `step` makes one transition. `prepare` leads up to it.
const child = (prepare, step) => `(library, witness, jail) => {
  const mark = () => witness.syscall("unshare", 0);
  const report = (value) => witness.fs.writeSync(1, JSON.stringify(value) + "\\n") && witness.fs.readSync(0, Buffer.alloc(1));
  const context = (${prepare})(library);
  report({ pid: process.pid, flags: witness.flags() });
  const throwing = witness.throwing(library);
  mark();
  const error = witness.attempt(() => (${step})(throwing, context, jail));
  mark();
  report({ error, flags: witness.flags() });
}`;

async function trace(start, main, injection = []) {
  const log = join(folder(), "trace");
  writeFileSync(log, "", { mode: 0o666 });
  const strace = ["strace", "-o", log, "-e", `trace=unshare,${CALLS}`, "-e", "signal=none", ...injection];
  const process = spawn([...strace, ...start, "--pdeathsig", "KILL", "bun", main], { stdin: "pipe" });
  const until = watch(process.stdout);
  const look = async (pid) => {
    const said = JSON.parse((await until(/.*\n/))[0]);
    const seen = {
      pid: pid ?? said.pid,
      error: said.error,
      state: { states: states(pid ?? said.pid), ...said.flags },
    };
    process.stdin.write("\n");
    await process.stdin.flush();
    return seen;
  };
  // libc aborts when threads get different answers, and Bun may give up on a failed read of its own.
  const before = await look().catch(() => undefined);
  const after = before && (await look(before.pid).catch(() => undefined));
  process.stdin.end();
  await process.exited;
  const [early, during = ""] = readFileSync(log, "utf8").split(/^unshare\(0\).*\n/m);
  const names = (text) => text.match(/^\w+(?=\()/gm) ?? [];
  return {
    before,
    after,
    early: names(early),
    during: names(during),
    hit: /^.*\(INJECTED\)$/m.exec(during)?.[0],
  };
}

// These getters answer through their return value. For them 0 is a false answer about the start, not a skipped
// call, and the state that the library then goes back to is wrong in that one respect.
const FALSE_ANSWERS = {
  securebits: /^prctl\(PR_GET_SECUREBITS.* = 0/,
  dumpable: /^prctl\(PR_GET_DUMPABLE.* = 0/,
};

function isHonest(name, hit, before, { error, state }, clean) {
  // The one-thread scope, which restAs runs once, reads its start by system calls. Every other transition reads /proc.
  const hasFalseGroups = /^(withFilesystemUser|restAs)/.test(name) && /^getgroups.* = 0/.test(hit);
  // For root, 0 is the true filesystem ID.
  const falseFsId = name.endsWith("at rest") && /^setfs(uid|gid)\(-1\).* = 0/.exec(hit)?.[1];
  const withoutFalse = (each) => ({
    ...each,
    ...(hasFalseGroups && { groups: [] }),
    ...(falseFsId && { [falseFsId]: each[falseFsId].slice(0, 3) }),
  });
  const comparable = ({ states, ...flags }) => ({
    flags: Object.entries(flags).filter(([flag]) => !FALSE_ANSWERS[flag]?.test(hit)),
    states: new Set(states.map((each) => JSON.stringify(withoutFalse(each)))),
  });
  const isIn = (other) => Bun.deepEquals(comparable(state), comparable(other.state));
  if (error.code === "ok") return isIn(clean);
  const { uid, gid, groups } = state.states[0];
  if (error.credentials && !Bun.deepEquals(error.credentials, { uid, gid, groups })) return false;
  return !error.rolledBack || isIn(before);
}

// libc aborts if one of these fails on the main thread alone.
const ABORTS = /^set(groups|resuid|resgid)\(.* = -1 /;
// A fault can also land on a read of Bun's own, which may give up. Few of the calls are Bun's.
const OTHER_DEATHS = 2;

const nothing = () => {};
const options = `{ keepCapabilities: ["CAP_CHOWN"], inheritCapabilities: true, clearBoundingSet: true, noNewPrivs: true, dumpable: true }`;
const few = starts.only("chown", "setuid", "setgid", "setpcap", "sys_chroot");

for (const [name, start, prepare, step] of [
  ["a plain drop", starts.extraGroups, nothing, (library) => library.dropPrivileges("5:5")],
  ["a drop under no_setuid_fixup", starts.noFixup, nothing, (library) => library.dropPrivileges("5:5")],
  [
    "a drop with every option",
    few,
    nothing,
    `(library, _, chroot) => library.dropPrivileges("5:5", { ...${options}, chroot })`,
  ],
  [
    "dropUidPerm after dropUidTemp",
    starts.root,
    (library) => library.dropUidTemp(6),
    (library) => library.dropUidPerm(5),
  ],
  ["dropUidTemp", starts.ambient(), nothing, (library) => library.dropUidTemp(5)],
  ["restoreUid", starts.ambient(), (library) => library.dropUidTemp(5), (library) => library.restoreUid()],
  ["setGroupIds", starts.root, nothing, (library) => library.setGroupIds({ real: 5, effective: 6 })],
  ["setGroups", starts.root, nothing, (library) => library.setGroups([5])],
  ["setFsUid", starts.noFixup, nothing, (library) => library.setFsUid(5)],
  ["setFsGid", starts.root, nothing, (library) => library.setFsGid(5)],
  ["actAs", starts.ambient(), nothing, (library) => library.actAs("5:5")],
  ["a scope's restore", starts.ambient(), (library) => library.actAs("5:5"), (_, scope) => scope.restore()],
  [
    "withoutPrivileges",
    starts.root,
    nothing,
    (library) => void library.withoutPrivileges(() => new Promise(() => {})),
  ],
  ["withFilesystemUser", starts.noFixup, nothing, (library) => library.withFilesystemUser("5:5", () => {})],
  [
    "withFilesystemUser at rest",
    starts.root,
    (library) => library.restAs("7:7"),
    (library) => library.withFilesystemUser("5:5", () => {}),
  ],
  ["restAs", starts.extraGroups, nothing, (library) => library.restAs("7:7")],
]) {
  rootTest(
    `no fault makes ${name} return in the wrong state, or misreport`,
    async () => {
      const main = script(child(prepare, step), folder());
      // A thread that the engine starts meanwhile adds calls that other runs won't make, so take the shortest.
      const traces = [await trace(start, main), await trace(start, main), await trace(start, main)];
      const [clean] = traces.sort((a, b) => a.during.length - b.during.length);
      expect(clean.after.error).toEqual({ code: "ok" });

      const counts = {};
      const faults = [...clean.early, ...clean.during].flatMap((call, at) => {
        counts[call] = (counts[call] ?? 0) + 1;
        // For a call that returns a descriptor, 0 isn't "nothing done": it is standard input.
        const kinds = /openat|memfd/.test(call) ? ["error=EACCES"] : ["error=EACCES", "retval=0"];
        const injections = kinds.map((fault) => `inject=${call}:${fault}:when=${counts[call]}`);
        return at < clean.early.length ? [] : injections;
      });
      const tally = { returned: 0, threw: 0, died: 0, missed: 0 };
      const [wrong, deaths] = [[], []];
      const work = async () => {
        for (let fault = faults.pop(); fault; fault = faults.pop()) {
          const { before, after, hit } = await trace(start, main, ["-e", fault]);
          // Bun's own calls vary from run to run, so a fault can land outside the transition.
          const outcome = !hit
            ? "missed"
            : !after
              ? "died"
              : after.error.code === "ok"
                ? "returned"
                : "threw";
          tally[outcome]++;
          if (outcome === "died") deaths.push(hit);
          if (hit && after && !isHonest(name, hit, before, after, clean.after)) wrong.push({ hit, after });
        }
      };
      await Promise.all([work(), work(), work()]);
      console.log(name, JSON.stringify(tally));
      expect(wrong).toEqual([]);
      expect(deaths.filter((hit) => !ABORTS.test(hit)).slice(OTHER_DEATHS)).toEqual([]);
      expect(tally.threw).toBeGreaterThan(tally.missed);
    },
    900_000,
  );
}
