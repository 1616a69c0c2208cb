// Checks the tests: takes each verification step out of a copy of the project, and expects a test to fail.
import { expect } from "bun:test";
import { appendFileSync, cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec, rootTest } from "../support/harness.ts";
import { read } from "../support/samples.ts";
import { checkout, folder, PACKED_FROM } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

const [MECHANISM, READ, THREADS] = ["transition/transition", "system/linux/read", "system/linux/threads"];
const [CHOWN, RESULT] = ["system/linux/chown", "operations/scopes/result"];
const [REST, ONE_THREAD, JOB] = ["operations/drop/rest", "operations/scopes/one-thread", "operations/job"];
const [HAS, RUNNING, REFUSED] = ["jobs/what-a-job-has", "jobs/running-and-stopping", "jobs/refusals"];
const [RESTING, STACK] = ["drop/resting", "transitions/stack-limit"];

const MUTANTS = [
  // File in src, text to replace, its replacement, the file of tests that should notice, and a pattern for their names.
  ["command/main", "requireFlags();", "", "command/app-settings", "long form"],
  [
    "command/user",
    "process.getuid?.() === 0 || process.geteuid?.() === 0",
    "false",
    "command/user",
    "securebits stops",
  ],
  [
    "command/user",
    'permitted.includes("CAP_SETUID")',
    "permitted.length < 0",
    "command/user",
    "change groups stops",
  ],
  ["command/user", "return mayBeRoot()", "return false", "command/user", "one capability stops"],
  ["command/user", "library.setGroups(groups);", "", "command/user", "another gid"],
  ["command/paths", "/usr/local/sbin:", "", "command/exec", "without PATH"],
  ["command/paths", 'folder || "."', "folder", "command/exec", "empty entry"],
  ["command/exec", "if (!PASSED_OVER.includes(code))", "if (false)", "command/exec", "ends the search"],
  ["command/sources", "MANIFEST, process.execPath", "process.execPath", "command/trust", "package.json"],
  ["command/sources", "MANIFEST, process.execPath", "MANIFEST", "command/trust", "isn't on PATH"],
  ["command/sources", ', ...entries("LD_AUDIT", /:/)', "", "command/trust", "LD_AUDIT"],
  ["command/sources", "!ORIGIN.test(path)", 'path[0] !== "$"', "command/trust", "LD_LIBRARY_PATH"],
  ["command/main", "!setNoNewPrivs()", "(setNoNewPrivs(), false)", "command/without-root", "can't be"],
  [
    "command/script",
    " && !isAsNoted(folder)",
    " && false",
    "command/working-directory",
    "reuses descriptor 9",
  ],
  ["command/given", "isAsNoted(name) ? kept", "true ? kept", "command/passing-on", "launcher"],
  ["command/user", "refuseGifts(gifts, identity.uid)", "void 0", "command/trust", "before any file is given"],
  ["command/trust", "if (linked)", "if (false)", "command/trust", "a hard link to a file"],
  ["command/trust", "if (changeable.length > 0)", "if (false)", "command/cures", "chown -R of the app"],
  [
    "command/file-id",
    "BigInt.asUintN(64, stat.ino)",
    "Number(stat.ino)",
    "command/trust",
    "too large for a double",
  ],
  ["command/sources", ".map(expand)", "", "command/trust", "as the loader expands"],
  ["system/linux/pipes", "0o044, 0o022", "0o066, 0o066", "command/pipes", "direction"],
  [
    MECHANISM,
    "session.verify(end);",
    "",
    "transitions/failing-system-calls",
    "a drop: setgroups does nothing",
  ],
  [
    MECHANISM,
    "session.verify(start);",
    "",
    "drop/drop-options",
    "after the bounding set is cut, a failure is not rolled back",
  ],
  [
    MECHANISM,
    "session.verifyJail();",
    "",
    "drop/drop-options",
    "a thread with a root of its own fails the chroot",
  ],
  [MECHANISM, "if (request.isPermanent)", "if (false)", "transitions/failing-system-calls", "old uid back"],
  [
    MECHANISM,
    " && !session.isIrreversible()",
    "",
    "drop/drop-options",
    "a failure after chroot is not rolled back, and leaves no way",
  ],
  [
    MECHANISM,
    " && !hasLostId",
    "",
    "transitions/user-namespaces",
    "a host group that is lost on the way is not reported as",
  ],
  [
    MECHANISM,
    "session.plan(end, start, { regain, isUndo: true })",
    "[]",
    "transitions/refusals",
    "a scope with no way back",
  ],
  [
    "transition/refusals",
    "if (!obstacle || obstacle.uncertain) continue;",
    "continue;",
    "transitions/refusals",
    "nothing changes: withFilesystemUser",
  ],
  [
    "transition/refusals",
    "if (lost) throw",
    "if (false) throw",
    "transitions/user-namespaces",
    "a host group couldn't be restored after",
  ],
  [
    "transition/refusals",
    "if (unsettable) throw",
    "if (false) throw",
    "transitions/user-namespaces",
    "an ID that is left out stays unmapped, and can't be restored",
  ],
  [
    "transition/guards",
    "if (Bun.isMainThread) return;",
    "return;",
    "transitions/refusals",
    "in a Worker, every transition is refused",
  ],
  ["transition/guards", "if (IS_OLD_BUN)", "if (false)", "../release/old-bun", "setGroups"],
  ["operations/drop/fatal", "isHalfDone || ", "", "drop/failed-drops", "left another thread"],
  ["operations/drop/fatal", " || isPrivileged()", "", "drop/failed-drops", "no code runs after"],
  ["operations/drop/fatal", "{ reallyExit: exitNow }", "{}", "drop/failed-drops", "can't change the status"],
  ["operations/drop/fatal", "succeeds(() => system().exit(FAILURE));", "", "drop/failed-drops", "says why"],
  ["operations/drop/fatal", " && isRuntimesOwn()", "", "drop/failed-drops", "before the import"],
  ["operations/drop/fatal", "isMainThread() && ", "", "drop/failed-drops", "says why"],
  ["operations/drop/fatal", "isMainThread() && ", "false && ", "drop/failed-drops", "flushes a FileSink"],
  [
    ONE_THREAD,
    "end.effective : 0n",
    "end.effective : end.effective",
    "scopes/file-access",
    "no capability in effect",
  ],
  [
    "operations/scopes/children",
    "if (conditions().borrowed)",
    "if (false)",
    "scopes/children",
    "starts no child",
  ],
  ["operations/scopes/children", "if (guarded === original)", "if (false)", "scopes/children", "read-only"],
  [`${RESULT}/blobs`, "/^https?:/.test(message.url)", "message.url", "scopes/results", "file: URL"],
  [
    `${RESULT}/blobs`,
    "(Blob|File)",
    "(Blob|File|FileRef(?= .fd))",
    "scopes/results",
    "withFilesystemUser lets",
  ],
  [
    `${RESULT}/one-request`,
    "if (isHarmlessBuiltIn(value)) return lookAtProperties(value, found);",
    "if (isHarmlessBuiltIn(value)) return;",
    "scopes/results",
    "at any depth",
  ],
  ["operations/drop/fatal", "if (!isMainThread())", "if (false)", "drop/failed-drops", "kills the process"],
  [
    `${RESULT}/file-streams`,
    "stream._construct = (done) => done();",
    "",
    "scopes/results",
    "withFilesystemUser lets",
  ],
  [`${RESULT}/blobs`, "lines.every(", "lines.some(", "scopes/results", "withFilesystemUser lets"],
  [`${RESULT}/blobs`, "Bun.inspect.custom in value", "false", "scopes/results", "withoutPrivileges lets"],
  [
    `${RESULT}/blobs`,
    "!BUNS_OWN_MESSAGE.test(description)",
    "false",
    "scopes/results",
    "withFilesystemUser lets",
  ],
  [`${RESULT}/blobs`, "message.bodyUsed || ", "true || ", "scopes/results", "withFilesystemUser lets"],
  [
    `${RESULT}/blobs`,
    "return lines.length === 0;",
    "return true;",
    "scopes/results",
    "withFilesystemUser lets",
  ],
  [
    `${RESULT}/blobs`,
    "if (lines.length > 0) return false;",
    "",
    "scopes/results",
    "withFilesystemUser neither",
  ],
  [`${RESULT}/one-request`, "objects.add(part as object)", "void 0", "scopes/results", "at any depth"],
  [`${RESULT}/one-request`, "if (isProxy(value))", "if (false)", "scopes/results", "at any depth"],
  [`${RESULT}/one-request`, "if (property?.get)", "if (false)", "scopes/results", "at any depth"],
  [
    `${RESULT}/one-request`,
    "refused ??= kind;",
    "if (kind) throw refuseResult(kind);",
    "scopes/results",
    "stops every",
  ],
  [
    `${RESULT}/whole-process`,
    "WEB_STREAMS.includes(tagOf(result))",
    "false",
    "scopes/results",
    "withoutPrivileges lets",
  ],
  [
    "operations/follow-variables",
    " || rest.join().includes(REPLACEMENT_CHARACTER)",
    "",
    "drop/following-a-drop",
    "isn't UTF-8",
  ],
  ["operations/follow-variables", "get(name) === value", "true", "drop/following-a-drop", "no realm"],
  [
    "operations/proc-uid",
    "isPermanent: true",
    "isPermanent: false",
    "transitions/failing-system-calls",
    "old uid back",
  ],
  [
    "model/state",
    'of ["uid", "gid"] as const) {\n    if',
    'of ["uid"]) {\n    if',
    "transitions/failing-system-calls",
    "the real gid alone: setresgid does nothing",
  ],
  [
    "model/state",
    'of ["uid", "gid"] as const) {\n    if',
    'of ["gid"]) {\n    if',
    "transitions/failing-system-calls",
    "the saved uid alone: setresuid does nothing",
  ],
  [
    "model/state",
    " && a.saved === b.saved",
    "",
    "transitions/failing-system-calls",
    "the saved uid alone: setresuid does nothing",
  ],
  [
    "model/state",
    "a.real === b.real && ",
    "",
    "transitions/failing-system-calls",
    "the real gid alone: setresgid does nothing",
  ],
  [
    "model/state",
    " && a.effective === b.effective",
    "",
    "transitions/failing-system-calls",
    "effective gid alone",
  ],
  ["model/state", " && a.fs === b.fs", "", "transitions/failing-system-calls", "setFsGid"],
  [
    "model/state",
    "!sameList(actual.groups, wanted.groups)",
    "false",
    "transitions/failing-system-calls",
    "a drop: setgroups does nothing",
  ],
  ["model/state", '["permitted", ', "[", "transitions/failing-system-calls", "permitted set alone"],
  [
    "model/state",
    '"effective", "inheritable"',
    '"inheritable"',
    "transitions/failing-system-calls",
    "withoutPrivileges: capset does nothing",
  ],
  [
    "model/state",
    '"inheritable", "ambient"',
    '"ambient"',
    "transitions/failing-system-calls",
    "the inheritable set alone: capset does nothing",
  ],
  [
    "model/state",
    '"ambient", "bounding"',
    '"bounding"',
    "transitions/failing-system-calls",
    "a drop's ambient set: prctl does nothing",
  ],
  [
    "model/state",
    ', "bounding"]',
    "]",
    "transitions/failing-system-calls",
    "a drop's bounding set: prctl does nothing",
  ],
  [
    "model/state",
    "actual.noNewPrivs !== wanted.noNewPrivs",
    "false",
    "transitions/failing-system-calls",
    "a drop's no_new_privs: prctl does nothing",
  ],
  [
    `${THREADS}/check`,
    "({ problem }) => problem",
    "({ problem, thread }) => problem && thread.tid === tasks.caller",
    "transitions/failing-system-calls",
    "a drop: setresgid does nothing on one other thread",
  ],
  [
    "system/freebsd/session",
    "difference(readState(), state) ?? ",
    "",
    "../release/freebsd",
    "14: setgroups.* does nothing",
  ],
  [
    "system/freebsd/session",
    " ?? differenceByBun(state)",
    "",
    "../release/freebsd",
    "FreeBSD 14: a libc that lies is caught by Bun's getters, and",
  ],
  [
    "system/freebsd/session",
    'jail.identify(".") !== jail.identity',
    "false",
    "../release/freebsd",
    "14: chdir.* does nothing",
  ],
  [
    `${THREADS}/check`,
    '["root", "cwd"]',
    '["root"]',
    "transitions/failing-system-calls",
    "chdir does nothing",
  ],
  [
    `${THREADS}/check`,
    '["root", "cwd"]',
    '["cwd"]',
    "drop/drop-options",
    "a thread with a root of its own fails the chroot",
  ],
  [
    `${THREADS}/check`,
    "found === ENOENT || found === ESRCH) return",
    "typeof found === 'number') continue; void",
    "drop/drop-options",
    "a thread that is listed but shows no root, as one that is",
  ],
  [
    `${CHOWN}/walk`,
    " && stat.links === 1",
    "",
    "chown/chown-tree",
    "it gives every kind of file, follows no link, and lists what",
  ],
  [
    `${CHOWN}/walk`,
    "isUnchanged(proved, file.stat)",
    "true",
    "chown/chown-tree",
    "a name is swapped for a link",
  ],
  [
    `${CHOWN}/walk`,
    "typeOf(entry.stat) !== S_IFDIR || ",
    "",
    "chown/chown-tree",
    "its folder is swapped for a link",
  ],
  [
    `${CHOWN}/one-link`,
    "isQuiet && wasOld(file.stat, listedMs)",
    "true",
    "chown/chown-tree",
    "a file that is moved out of the tree once it is open keeps",
  ],
  [
    `${CHOWN}/one-link`,
    "!isSameFile(stat, lookUp(folder, name))",
    "false",
    "chown/chown-tree",
    "a file that is moved out of the tree once it is open keeps",
  ],
  [
    `${CHOWN}/one-link`,
    "path.endsWith(DELETED) ?",
    "false ?",
    "chown/chown-tree",
    "a link that is made anew once the file is open doesn't pass",
  ],
  [
    `${CHOWN}/one-link`,
    "isUnchanged(stat, counted) && isUnchanged(stat, lookUp(folder, name))",
    "true",
    "chown/chown-tree",
    "a link that is made anew once the file is open doesn't pass",
  ],
  [
    `${CHOWN}/one-link`,
    "isUnchanged(stat, counted) && ",
    "",
    "../release/volumes",
    "link count that differs",
  ],
  [
    `${CHOWN}/several-links`,
    "!showsRenames && !isUnchanged(before, readStat(folder.fd))",
    "false",
    "chown/chown-tree",
    "a pair of links in a busy folder is skipped on an overlay",
  ],
  [
    `${CHOWN}/walk`,
    "entry !== this.#top && !this.#mount.holds(entry)",
    "false",
    "chown/chown-tree",
    "it gives every kind of file, follows no link, and lists what",
  ],
  [
    `${CHOWN}/one-link`,
    "errno() === ENOENT || errno() === ENAMETOOLONG",
    "true",
    "chown/chown-tree",
    "lock's lookup fails",
  ],
  [`${CHOWN}/one-link`, "=== RANDOM_BYTES", "!== -1", "chown/chown-tree", "claims success"],
  [
    `${CHOWN}/resolve`,
    " && isPlacedByRoot(folder)",
    "",
    "chown/chown-tree",
    "in the path, root's link in root's folder below a user's is",
  ],
  [
    `${CHOWN}/files`,
    "O_PATH | O_NOFOLLOW",
    "O_PATH",
    "chown/chown-tree",
    "it gives every kind of file, follows no link, and lists what",
  ],
  [
    `${READ}/namespace`,
    "&& !known()[part]",
    "&& false",
    "transitions/user-namespaces",
    "a drop to nobody gives up a host group, and can be repeated",
  ],
  [
    `${READ}/thread-list`,
    "return entry?.tid === newest.tid && hasInode(newest, entry.inode);",
    "return true;",
    "scopes/file-access",
    "a thread that starts in withFilesystemUser is noticed when",
  ],
  [
    `${READ}/known-threads`,
    "old && (old.inode === inode || isAlive(folder, old))",
    "old",
    "threads/reused-thread-ids",
    "withFilesystemUser restores a thread that takes the number of",
  ],
  [
    `${READ}/known-threads`,
    " || isAlive(folder, old)",
    "",
    "threads/proc-cache",
    "withFilesystemUser leaves the fsuid of a thread that is older",
  ],
  [
    `${READ}/known-threads`,
    "start < tick ?",
    "true ?",
    "threads/proc-cache",
    "a thread that takes a number within the tick in which the",
  ],
  [
    `${READ}/thread-list`,
    "!isOld && !this.isStill(task)",
    "false",
    "threads/reused-thread-ids",
    "a read-back doesn't take a new thread for the one that it",
  ],
  [
    `${READ}/thread-list`,
    "(isOld && !this.#isUnchanged(count))",
    "false",
    "threads/reused-thread-ids",
    "a read-back doesn't take a new thread for the one that it",
  ],
  [
    "system/linux/abi/clock",
    "MAX_STEP_MS = 50",
    "MAX_STEP_MS = Infinity",
    "threads/waiting-for-threads",
    "a pause doesn't end the wait for the threads to settle",
  ],
  [
    `${READ}/thread-list`,
    "listed.length === this.count() && listed.every((task) => this.isStill(task))",
    "true",
    "threads/reused-thread-ids",
    "are listed",
  ],
  [
    `${READ}/thread-list`,
    "listed.length === this.count() && ",
    "",
    "threads/reused-thread-ids",
    "starts while",
  ],
  [
    `${READ}/thread-list`,
    " && listed.every((task) => this.isStill(task))",
    "",
    "threads/reused-thread-ids",
    "listed one while",
  ],
  [`${READ}/known-threads`, "sleepMs(TICK_MS);", "", "threads/few-descriptors", "withUser works"],
  [`${READ}/thread-list`, "count < 1", "false", "transitions/failing-system-calls", "count the threads"],
  [
    `${READ}/thread-list`,
    "seen.length !== count",
    "false",
    "threads/reused-thread-ids",
    "a read-back doesn't take a new thread for the one that it",
  ],
  [`${THREADS}/foreign`, "waited >= PASSING_MS && ", "", "threads/waiting-for-threads", "look foreign"],
  [`${THREADS}/foreign`, " && isSettled(thread)", "", "threads/foreign-threads", "ThenHearing"],
  [`${THREADS}/foreign`, "bits !== 0n && ", "", "threads/foreign-threads", "signals' numbers"],
  [`${THREADS}/foreign`, '.startsWith("S")', '[0] !== "R"', "threads/foreign-threads", "ThenHearing"],
  [
    `${THREADS}/other-threads`,
    "this.#mustSucceed.includes(task)",
    "false",
    "transitions/user-namespaces",
    "a thread that keeps a host group fails the call, although it",
  ],
  [
    `${THREADS}/hidden`,
    "answer !== wanted",
    "false",
    "transitions/failing-system-calls",
    "withoutPrivileges",
  ],
  [
    `${THREADS}/hidden`,
    "own !== wanted",
    "false",
    "transitions/failing-system-calls",
    "securebits that change",
  ],
  [
    `${THREADS}/hidden`,
    'this.#atStake.has("securebits")',
    "false",
    "transitions/failing-system-calls",
    "withoutPrivileges",
  ],
  [`${THREADS}/whole-process`, "this.#expect(start);", "", "transitions/refusals", "threads that disagree"],
  [
    `${THREADS}/whole-process`,
    " && shareCapabilities(this.#tasks.list())",
    "",
    "transitions/refusals",
    "threads that disagree",
  ],
  [
    `${THREADS}/whole-process`,
    "if (!this.#isSafeForLibc) this.#checkSameAnswer(call);",
    "",
    "transitions/failing-system-calls",
    "a drop: setresgid does nothing on one other thread",
  ],
  [
    `${THREADS}/whole-process`,
    "if (steps.some(({ call }) => !call.forProcess)) loadHandler();",
    "",
    "transitions/refusals",
    "no-ffi-cc under no_setuid_fixup, before the chroot",
  ],
  [
    `${THREADS}/whole-process`,
    "this.#foreign?.includes(thread, task)",
    "this.#foreign && thread.tid !== this.#tasks.caller",
    "threads/foreign-threads",
    "allowForeignThreads excuses neither a thread of libc's nor",
  ],
  [
    `${THREADS}/hidden`,
    'this.#atStake.has("no_new_privs")',
    "false",
    "transitions/other-kernels",
    "Linux 3.10: a thread that skips no_new_privs is found by",
  ],
  [
    `${THREADS}/hidden`,
    "bitsOf(permitted & inheritable)",
    "[]",
    "transitions/other-kernels",
    "an ambient set that /proc hides is read, restored and",
  ],
  [
    `${THREADS}/signal/every-thread`,
    "due.length === 0 && listed.length === count",
    "answers.size > 0",
    "threads/every-thread-call",
    "it catches short-lived threads that each start a successor",
  ],
  [
    `${THREADS}/calling-thread`,
    "kind && readFsId(kind) !== raw[1]",
    "false",
    "transitions/failing-system-calls",
    "are refusals",
  ],
  [
    `${THREADS}/calling-thread`,
    "if (!problem) return;",
    "return;",
    "transitions/failing-system-calls",
    "withFilesystemUser: setgroups does nothing",
  ],
  [
    `${THREADS}/flags`,
    "read() !== value",
    "false",
    "transitions/failing-system-calls",
    "a drop's dumpable flag: prctl does nothing",
  ],
  [
    `${THREADS}/flags`,
    "signal[0] === -1",
    "false",
    "transitions/failing-system-calls",
    "a drop's parent-death signal: prctl does nothing",
  ],
  [
    `${THREADS}/new-threads`,
    "checkThreads(tasks,",
    "void (tasks,",
    "transitions/failing-system-calls",
    "can't be restored",
  ],
  [
    `${THREADS}/new-threads`,
    "restoreNewThreads(tasks, old, withRealUid);",
    "",
    "scopes/file-access",
    "withFilesystemUser leaves no trace on threads that start",
  ],
  [REST, "saved: 0 }", "saved: 0, real: 0 }", RESTING, "from root"],
  [REST, "gid: allIds(identity.gid),", "", RESTING, "from root"],
  [REST, "system().rules.groupsFor(start, identity)", "start.groups", RESTING, "from root"],
  [REST, " & IN_EFFECT", "", RESTING, "from root"],
  [REST, "inheritable: 0n,", "", RESTING, "from ambient"],
  [REST, "ambient: 0n,", "", RESTING, "from ambient"],
  [REST, "dumpable: NOT_DUMPABLE,", "", RESTING, "no ID changes"],
  [REST, "attempt(action, checkHoldsRoot);", "", RESTING, "without uid 0"],
  [REST, "runAsFilesystemUser(action, identity, () => {});", "", RESTING, "no filesystem IDs"],
  [REST, "return fatally(", "return ((call) => call())(", RESTING, "ends a privileged process"],
  [REST, "resting().uid = identity.uid;", "", RESTING, "existsSync"],
  ["operations/drop/become", "identity.uid === 0", "false", "api/bad-arguments", "restAs"],
  ["operations/drop/become", "checkNoScope(action);", "", RESTING, "an open scope"],
  [ONE_THREAD, "uid.real === resting().uid && ", "", RESTING, "any other state"],
  [ONE_THREAD, " && uid.saved === 0", "", RESTING, "any other state"],
  [ONE_THREAD, "resting().uid !== undefined", "false", RESTING, "threads that start in a body for 5"],
  [ONE_THREAD, "resting().uid !== undefined", "true", RESTING, "never rests"],
  ["operations/drop/become", "checkRoomToChange();", "", STACK, "restAs"],
  ["operations/scopes/filesystem", "checkRoomToChange();", "", STACK, "withFilesystemUser"],
  ["operations/scopes/stack", "checkRoomToChange();", "", STACK, "withoutPrivileges"],
  ["operations/scopes/stack", "checkRoomToRestore();", "", STACK, "earlier actAs"],
  [MECHANISM, "if (!scope) checkRoomToChange();", "", STACK, "setFsUid"],
  [`${JOB}/spawn`, "checkRoomToChange();", "", STACK, "spawnAs"],
  [`${JOB}/spawn`, "identity.uid === 0", "false", REFUSED, "a bad argument"],
  [`${JOB}/spawn`, "return spawn(", "return Bun.spawn(", REFUSED, "read once"],
  [`${JOB}/spawn`, "cmd, env,", "cmd, env: { ...process.env, ...env },", HAS, "none of the server's"],
  [`${JOB}/spawn`, 'env, cwd: "/",', "env,", HAS, "starts in /"],
  [`${JOB}/spawn`, "detached: true,", "", HAS, "session of its own"],
  [`${JOB}/spawn`, "lazy: true,", "", RUNNING, "unread output"],
  [`${JOB}/spawn`, "holdBackOutput(child, job.forBun.stdio);", "", RUNNING, "unread stdout"],
  [`${JOB}/spawn`, "process.kill(-pid, signalCode)", "pid", RUNNING, "pipeline, at rest"],
  [`${JOB}/spawn`, "checkFolder(job.cwd)", "0", HAS, "can't enter"],
  [`${JOB}/shell`, 'steps.join(" && ")', 'steps.join("; ")', HAS, "but not the shell's"],
  [`${JOB}/shell`, "cd -P", "cd", HAS, "starts in /"],
  [`${JOB}/shell`, "env: carriers", "env: { ...Object.fromEntries(env), ...carriers }", HAS, "command line"],
  [`${JOB}/arguments`, "!VARIABLE_NAME.test(name)", "false", REFUSED, "a bad argument"],
  [`${JOB}/arguments`, 'name.replace(/=.*/s, "=")', "name", REFUSED, "a bad argument"],
  [`${JOB}/arguments`, ' || program.startsWith("-")', "", REFUSED, "a bad argument"],
  [`${JOB}/arguments`, "KEYWORDS.includes(value)", 'typeof value !== "number"', REFUSED, "a bad argument"],
  [`${JOB}/arguments`, " && system().jobs().isOpen(value)", "", REFUSED, "a bad argument"],
  [
    `${JOB}/arguments`,
    'Reflect.get(AbortSignal.prototype, "aborted", signal)',
    "0",
    REFUSED,
    "a bad argument",
  ],
  [`${JOB}/starter`, "conditions().borrowed || ", "", REFUSED, "in a withFilesystemUser body"],
  [`${JOB}/starter`, 'typeof key === "string"', "false", REFUSED, "an open scope"],
  [`${JOB}/starter`, "uid.real !== identity.uid || ", "", REFUSED, "another uid"],
  [`${JOB}/starter`, " || gid.real !== identity.gid", "", REFUSED, "another gid"],
  [`${JOB}/starter`, "!sameIds(state.uid, allIds(0))", "false", REFUSED, "without root"],
  [`${JOB}/starter`, 'state.effective & maskOf("CAP_KILL")', "true", REFUSED, "no CAP_KILL"],
  ["system/linux/jobs", "asNumber(uid)", "uid", HAS, "the user's number"],
  ["system/linux/jobs", "asNumber(gid)", "gid", HAS, "the user's number"],
  ["system/linux/jobs", '"--inh-caps=-all",', "", HAS, "from ambient capabilities$"],
  ["system/linux/jobs", "present.find(isUtilLinux)", "present[0]", REFUSED, "another setpriv"],
  ["system/linux/jobs", "securebits & KEEP_CAPS_LOCKED", "false", REFUSED, "keep_caps_locked"],
  ["system/linux/jobs", "securebits & NOROOT", "false", REFUSED, "noroot"],
];

function copyProject() {
  const cwd = folder();
  for (const name of [...PACKED_FROM, "tests", "bunfig.toml"])
    cpSync(join(checkout, name), join(cwd, name), { recursive: true });
  symlinkSync(join(checkout, "node_modules"), join(cwd, "node_modules"));
  return cwd;
}

async function runTests(cwd, tests, name) {
  // Its stage goes inside this one, since --bail skips the clean-up.
  const env = { STAGE_PARENT: cwd, PLATFORMS: process.env.PLATFORMS };
  const command = ["bun", "test", "--bail", `./tests/suite/${tests}.test.ts`, "-t", name];
  return exec(command, { cwd, env, timeout: 200_000 });
}

const LOADED = { status: 0, stderr: "" };

/** A mutant that doesn't load would fail every test, and prove nothing. For an ordinary user, no entry point changes anything. */
async function loadEntries(cwd) {
  const modules = Object.values(JSON.parse(read("package.json")).exports).map(
    (path) => `require("${path}");`,
  );
  const script = `bun -e "$0"; src/command/bun-privileges --version`;
  const source = `${modules.join("")} require("./src/index.ts").Credentials.current();`;
  const { status, stderr } = await exec([...starts.user(), "sh", "-ec", script, source], { cwd });
  return { status, stderr };
}

for (const file of ["model/state", "command/exec", "testing/hooks", "testing/wrap"]) {
  rootTest(`a mutant of ${file} that doesn't parse is noticed`, async () => {
    const cwd = copyProject();
    appendFileSync(join(cwd, `src/${file}.ts`), "(");
    expect(await loadEntries(cwd)).not.toEqual(LOADED);
  });
}

// Otherwise a mutant would count as caught, even if it changed nothing.
for (const [tests, mutants] of Map.groupBy(MUTANTS, ([, , , tests]) => tests)) {
  rootTest(
    `without a mutant, the copy passes ${tests}`,
    async () => {
      const names = mutants.map(([, , , , name]) => name);
      const result = await runTests(copyProject(), tests, names.join("|"));
      expect(result).toMatchObject({ status: 0, output: expect.stringMatching(/^ [1-9]\d* pass$/m) });
    },
    240_000,
  );
}

for (const [file, text, replacement, tests, name] of MUTANTS) {
  rootTest(
    `${file}: ${text} -> ${replacement}`,
    async () => {
      const cwd = copyProject();
      const path = join(cwd, `src/${file}.ts`);
      const source = readFileSync(path, "utf8");
      expect(source.split(text)).toHaveLength(2);
      writeFileSync(path, source.replace(text, replacement));
      expect(await loadEntries(cwd)).toEqual(LOADED);
      const { status, output } = await runTests(cwd, tests, name);
      expect([status, output.includes("(fail)")]).toEqual([1, true]);
    },
    240_000,
  );
}
