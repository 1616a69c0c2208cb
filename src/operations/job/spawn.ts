// spawnAs: starts a job as a user.
//
// The child starts inside the user's one-thread scope, which gives it the user's groups, and root's real uid.
// With that, the system's launcher changes the user. Only then does a shell touch anything of the job's.

import { resolve, type User } from "../../accounts/identity.js";
import type { Identity } from "../../model/accounts.js";
import { invalid, succeeds } from "../../model/errors.js";
import { IS_BUN, system } from "../../system/index.js";
import { attempt } from "../../transition/failure.js";
import { checkCaller } from "../../transition/guards.js";
import { checkRoomToChange } from "../../transition/stack-room.js";
import { borrow } from "../scopes/one-thread.js";
import { type JobOptions, readJob, type Stdio } from "./arguments.js";
import { holdBackOutput } from "./output.js";
import { shellFor } from "./shell.js";
import { checkStarter } from "./starter.js";

// biome-ignore lint/suspicious/noTsIgnore: the built types keep this line, and only some of their users have the error.
/** @ts-ignore: a project that only guards a drop may lack Bun's types. */
type Subprocess<In extends Stdio, Out extends Stdio, Err extends Stdio> = Bun.Subprocess<In, Out, Err>;

// Saved now, since a wrapper that is put there later would run inside the scope.
const spawn = (IS_BUN ? Bun.spawn : undefined) as typeof Bun.spawn;

// Bun signals only the first process. That one leads the job's group, so the rest of a pipeline is found by its pid.
function passSignalOn({ pid, signalCode }: Bun.Subprocess): void {
  if (signalCode) succeeds(() => process.kill(-pid, signalCode));
}

/**
 * Starts `command` as `user`, with that user's groups and no capability, and with none of this process's variables,
 * descriptors, folder or terminal. Call it as root or after `restAs`. Without privilege, a process may name only itself.
 * It takes Linux, util-linux's setpriv, and /bin/sh.
 *
 * @example
 * const job = spawnAs("app", ["du", "-s", "."], { cwd: "/home/app", timeout: 60_000 });
 * console.log(await job.stdout.text(), await job.exited);
 */
export function spawnAs<
  const In extends Stdio = "ignore",
  const Out extends Stdio = "pipe",
  const Err extends Stdio = "ignore",
>(
  user: User | Identity,
  command: readonly string[],
  options: JobOptions<In, Out, Err> = {},
): Subprocess<In, Out, Err> {
  checkRoomToChange();
  const { launcher, checkFolder } = system().jobs();
  const identity = resolve(user, {});
  if (identity.uid === 0)
    throw invalid("user", user, "That is uid 0, so the job would be root. Name another.");
  const job = readJob(command, options);
  const { words, env } = shellFor(job, identity);
  const action = `start a job as ${identity.label}`;
  checkCaller(action);
  const launch = attempt(action, () => {
    const state = system().readState();
    checkStarter(state, identity);
    return launcher(state, identity);
  });
  const cmd = [...launch, ...words];
  const all = { ...job.forBun, cmd, env, cwd: "/", detached: true, lazy: true, onExit: passSignalOn };
  const child = borrow(action, identity, () => {
    // This gives the error. The shell's own `cd` is the guard.
    attempt(action, () => checkFolder(job.cwd));
    return spawn(all as Bun.SpawnOptions.SpawnOptions<Stdio, Stdio, Stdio> & { cmd: string[] });
  });
  holdBackOutput(child, job.forBun.stdio);
  return child as Subprocess<In, Out, Err>;
}
