// A server can stop a user's job, and pays nothing for output that it doesn't read.
import { expect } from "bun:test";
import { resting, rootTest } from "../../support/harness.ts";
import { withJobs } from "../../support/jobs.ts";
import * as starts from "../../support/starts.ts";

// The PID namespace ends any job that a failing test leaves behind.
const start = [...starts.ownProcesses, ...starts.asChild];

for (const rests of [false, true]) {
  rootTest(`kill, signal and timeout each end a whole pipeline${rests ? ", at rest" : ""}`, async () => {
    const body = async ({ spawnAs }) => {
      const stop = async (options, how) => {
        // Not sh, which may be mksh: that one catches the signal.
        const job = spawnAs("app", ["bash", "-c", "sleep 999 | (echo ready; sleep 999); :"], options);
        const reader = job.stdout.getReader();
        await reader.read();
        how?.(job);
        // The output ends only once the pipeline's last process has.
        const { done } = await Promise.race([reader.read(), Bun.sleep(10_000).then(() => ({}))]);
        await job.exited;
        return [done, job.signalCode];
      };
      const controller = new AbortController();
      return Promise.all([
        stop({}, (job) => job.kill("SIGHUP")),
        stop({ signal: controller.signal }, () => controller.abort()),
        stop({ timeout: 300 }),
        stop({ timeout: 300, killSignal: "SIGKILL" }),
      ]);
    };
    const signals = ["SIGHUP", "SIGTERM", "SIGTERM", "SIGKILL"];
    expect(await withJobs(body, null, { start, rests })).toEqual(signals.map((name) => [true, name]));
  });
}

rootTest("a job that ends by itself leaves the rest of its group alone", async () => {
  const body = async ({ spawnAs }) => {
    const job = spawnAs("app", ["sh", "-c", "(sleep 0.3; echo alive) &"]);
    return [await job.exited, await job.stdout.text()];
  };
  expect(await withJobs(body, null, { start })).toEqual([0, "alive\n"]);
});

rootTest("a signal that is aborted already starts no job", async () => {
  const body = ({ spawnAs }, { attempt, states }) => [
    attempt(() => spawnAs("app", ["true"], { signal: AbortSignal.abort() })).name,
    states(),
  ];
  expect(await withJobs(body)).toMatchObject(["AbortError", [resting(7)]]);
});

rootTest("unread output waits in the job", async () => {
  const body = async ({ spawnAs }, { fs }) => {
    const size = 300e6;
    const before = process.memoryUsage.rss();
    const job = spawnAs("app", ["head", "-c", `${size}`, "/dev/zero"]);
    const isBlocked = () => /\(head\) S/.test(fs.readFileSync(`/proc/${job.pid}/stat`, "utf8"));
    while (!isBlocked()) await Bun.sleep(10);
    await Bun.sleep(500);
    const [grown, status] = [process.memoryUsage.rss() - before, job.exitCode];
    let read = 0;
    for await (const piece of job.stdout) read += piece.length;
    return [grown < 30e6, status, read === size];
  };
  expect(await withJobs(body, null, { start })).toEqual([true, null, true]);
});

for (const name of ["stdout", "stderr"]) {
  rootTest(`unread ${name} still waits once the job's first process has ended`, async () => {
    const body = async ({ spawnAs }, _, name) => {
      const size = 300e6;
      const before = process.memoryUsage.rss();
      const script = `head -c ${size} /dev/zero ${name === "stderr" ? ">&2" : ""} &`;
      const job = spawnAs("app", ["sh", "-c", script], { [name]: "pipe" });
      await job.exited;
      await Bun.sleep(500);
      const grown = process.memoryUsage.rss() - before;
      let read = 0;
      for await (const piece of job[name]) read += piece.length;
      return [grown < 50e6, read === size];
    };
    expect(await withJobs(body, name, { start })).toEqual([true, true]);
  });
}

rootTest("output can be read after the job's end, whenever its stream was asked for", async () => {
  const body = async ({ spawnAs }) => {
    globalThis.TransformStream = undefined;
    const jobs = [0, 1, 2].map((at) => spawnAs("app", ["echo", `${at}`]));
    const early = [jobs[0].stdout, jobs[1].readable];
    await Promise.all(jobs.map((job) => job.exited));
    return Promise.all([...early, jobs[2].stdout].map((stream) => stream.text()));
  };
  expect(await withJobs(body)).toEqual(["0\n", "1\n", "2\n"]);
});

rootTest("many jobs leave no descriptor and no thread's identity behind", async () => {
  const body = async ({ spawnAs }, { fs, job, states }) => {
    // Bun's collector opens statm now and then, for a moment.
    const count = () =>
      Math.min(...[0, 1, 2].map(() => Bun.sleepSync(5) ?? fs.readdirSync("/proc/self/fd").length));
    const round = async () => {
      // Nobody reads these two.
      await spawnAs("app", ["head", "-c", "100000", "/dev/zero"]).exited;
      await spawnAs("app", ["yes"], { timeout: 10 }).exited;
      return Promise.all([5, 6, 8, 9].map((id) => job(`${id}:${id}`, ["id", "-u"])));
    };
    await round();
    await Bun.sleep(50);
    const [before, answers] = [count(), new Set()];
    for (let turn = 0; turn < 25; turn++) answers.add((await round()).join(""));
    for (let tries = 0; tries < 200 && count() > before; tries++) await Bun.sleep(25);
    return [[...answers], count() <= before, states()];
  };
  expect(await withJobs(body)).toMatchObject([["5\n6\n8\n9\n"], true, [resting(7)]]);
});
