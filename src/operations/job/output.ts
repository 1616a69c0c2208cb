// Keeps a job's unread output in the job, even after its first process has ended.
//
// `lazy` does that until the end. Then Bun reads each pipe that nobody has asked for, so that it can close it.
// It sets no limit, so a process that the job left behind could fill the server's memory.

/** Enough to reach the end of a pipe that has no writer left, which closes it. */
const READ_AHEAD = { highWaterMark: 16 };

function holdBack(job: Bun.Subprocess, name: "stdout" | "stderr"): void {
  const ask = (): ReadableStream => Reflect.get(Object.getPrototypeOf(job), name, job);
  let stream: ReadableStream | undefined;
  Object.defineProperty(job, name, { get: () => (stream ??= ask()), configurable: true });
  job.exited.then(() => {
    // A suite may have replaced the global one.
    const web = process.getBuiltinModule("node:stream/web") as unknown as typeof globalThis;
    stream ??= ask().pipeThrough(new web.TransformStream({}, {}, READ_AHEAD));
  });
}

/** `stdio` is what the job was started with. */
export function holdBackOutput(job: Bun.Subprocess, [, stdout, stderr]: readonly unknown[]): void {
  if (stdout === "pipe") holdBack(job, "stdout");
  if (stderr === "pipe") holdBack(job, "stderr");
  // Bun's other name for it.
  Object.defineProperty(job, "readable", { get: () => job.stdout, configurable: true });
}
