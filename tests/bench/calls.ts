// Each call beside its peer, in turns, so that a machine's changing speed affects both alike.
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
import { median, row } from "./report.ts";

const identity = resolveIdentity("nobody");
const groups = process.getgroups();
const nothing = () => {};

async function microseconds(cases, turns = 9) {
  const times = cases.map(() => []);
  for (let turn = 0; turn < turns; turn++) {
    for (const [at, body] of cases.entries())
      times[at].push((await measure(body, { min_cpu_time: 150e6 })).p50 / 1000);
  }
  return times.map(median);
}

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
const scope = () => withUser(identity, nothing);

const [setters, user, files, getters, current] = await microseconds([
  sixSetters,
  scope,
  () => withFilesystemUser(identity, nothing),
  () => do_not_optimize(fiveGetters()),
  () => do_not_optimize(Credentials.current()),
]);
console.log(`${inspectThreads().length} threads`);
row("withUser", user, setters, "µs", 1.6);
row("withFilesystemUser", files, setters, "µs", 0.1);
row("Credentials.current()", current, getters, "µs", 1.5);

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
row("withUser, 65,000 groups against 6,500", more, fewer, "µs", 10);
row("libc's setgroups alone, the same", peerMore, peerFewer, "µs");

const threads = native();
const withThreads = async (count) => {
  while (inspectThreads().length < count) threads.idle();
  return microseconds(
    [scope, () => [setFsGid(1), setFsGid(0)], () => withFilesystemUser(identity, nothing), sixSetters],
    5,
  );
};
const [ten, hundred] = [await withThreads(10), await withThreads(100)];
for (const [at, name] of [
  "withUser",
  "setFsGid and back",
  "withFilesystemUser",
  "the six process.set* calls",
].entries()) {
  row(`${name}, 100 threads against 10`, hundred[at], ten[at], "µs", 10);
}
