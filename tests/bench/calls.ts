// Each call beside its peer, in turns, so that a machine's changing speed affects both alike.
import { existsSync } from "node:fs";
import {
  Credentials,
  inspectThreads,
  resolveIdentity,
  setFsGid,
  withFilesystemUser,
  withUser,
} from "bun-privileges";
import { do_not_optimize, measure } from "mitata";
import { libc, native } from "../support/kernel.ts";
import { inTurns, median, row } from "./report.ts";

const identity = resolveIdentity("nobody");
const groups = process.getgroups();
const nothing = () => {};

const timeOf = (body) => async () => (await measure(body, { min_cpu_time: 150e6 })).p50 / 1000;
const microseconds = (cases, turns = 9) => inTurns(turns, cases.map(timeOf));

function sixSetters() {
  process.setgroups(identity.groups);
  process.setegid(identity.gid);
  process.seteuid(identity.uid);
  process.seteuid(0);
  process.setegid(0);
  process.setgroups(groups);
}

const fiveGetters = () => [
  process.getuid(),
  process.geteuid(),
  process.getgid(),
  process.getegid(),
  process.getgroups(),
];
// The least that reading all eight IDs and the groups can cost.
const word = new Uint32Array(64);
const fiveCalls = () => [
  libc.getresuid(word, word, word),
  libc.getresgid(word, word, word),
  libc.setfsuid(-1),
  libc.setfsgid(-1),
  libc.getgroups(64, word),
];
const scope = () => withUser(identity, nothing);

// A server has made a few thousand calls by the time that their cost matters.
for (let call = 0; call < 3000; call++)
  [scope(), withFilesystemUser(identity, nothing), Credentials.current()];

const [setters, user, files, getters, current, floor] = await microseconds([
  sixSetters,
  scope,
  () => withFilesystemUser(identity, nothing),
  () => do_not_optimize(fiveGetters()),
  () => do_not_optimize(Credentials.current()),
  () => do_not_optimize(fiveCalls()),
]);
console.log(`${inspectThreads().length} threads`);
row("withUser", user, setters, "µs");
row("withFilesystemUser", files, setters, "µs");
row("Credentials.current()", current, getters, "µs");
row("its five system calls alone", floor, getters, "µs");

const [plain, keeping] = await microseconds(
  [{}, { groups: "keep" }].map((options) => () => withFilesystemUser(identity, nothing, options)),
);
row('withFilesystemUser with groups: "keep", against without', keeping, plain, "µs");

const withGroups = (length) => {
  const many = resolveIdentity("nobody", { groups: Array.from({ length }, (_, at) => 100_000 + at) });
  // process.setgroups takes only 64.
  const list = Uint32Array.from(many.groups);
  return [() => withUser(many, nothing), () => [libc.setgroups(length, list), process.setgroups(groups)]];
};
const [fewer, peerFewer, more, peerMore] = await microseconds(
  [...withGroups(6_500), ...withGroups(65_000)],
  3,
);
row("withUser, 65,000 groups against 6,500", more, fewer, "µs");
row("libc's setgroups alone, the same", peerMore, peerFewer, "µs");

const threads = native();
const withThreads = async (count) => {
  while (inspectThreads().length < count) threads.idle();
  return microseconds(
    [scope, () => [setFsGid(1), setFsGid(0)], () => withFilesystemUser(identity, nothing), sixSetters],
    5,
  );
};
const [few, hundred] = [await withThreads(8), await withThreads(100)];
for (const [at, name] of [
  "withUser",
  "setFsGid and back",
  "withFilesystemUser",
  "the six process.set* calls",
].entries()) {
  row(`${name}, 100 threads against 8`, hundred[at], few[at], "µs");
}

// The new thread is left to outlive its first tick.
const afterReplacing = () => {
  const guest = threads.guest();
  Bun.sleepSync(11);
  const start = Bun.nanoseconds();
  withFilesystemUser(identity, nothing);
  const time = (Bun.nanoseconds() - start) / 1000;
  for (threads.leave(); existsSync(`/proc/self/task/${guest}`); ) Bun.sleepSync(1);
  return time;
};
const replaced = median(Array.from({ length: 500 }, afterReplacing));
row("withFilesystemUser, 100 threads, one replaced", replaced, hundred[2], "µs");

const returning = (length) => {
  const result = Array.from({ length }, (_, id) => ({ id, name: "a" }));
  return () => withFilesystemUser(identity, () => result);
};
const [large, small] = await microseconds([100_000, 10_000].map(returning), 3);
row("a result of 100,000 small objects against 10,000", large, small, "µs");
