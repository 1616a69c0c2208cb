// Runs a test's body in a server that can start jobs.
import { runThrowing } from "./harness.ts";
import * as starts from "./starts.ts";

/**
 * Like `run`, with private accounts, and at rest as 7:7 unless `rests` is false. The witness gains `job`,
 * which takes the arguments of spawnAs, and gives the job's output.
 */
export function withJobs(body, argument, { start = starts.root, rests = true, accounts, ...options } = {}) {
  const source = `(library, witness, argument) => {
    if (${rests}) library.restAs("7:7");
    const job = (...args) => library.spawnAs(...args).stdout.text();
    return (${body})(library, { ...witness, job }, argument);
  }`;
  return runThrowing([...starts.accounts(accounts), ...start], source, argument, options);
}
