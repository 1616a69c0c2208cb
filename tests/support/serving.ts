// Starts a server with private accounts and a network of its own, and asks it from outside the process.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { bare, exec, spawn } from "./harness.ts";
import { childrenOf, states } from "./proc.ts";
import * as starts from "./starts.ts";

export const APP = bare(2000, 2000, [2000, 2001, 2002]);
/** With CAP_NET_BIND_SERVICE, for its children too. */
export const HEIR = { eff: "400", prm: "400", inh: "400", amb: "400", nnp: true };

/** Waits until `check` stops throwing. */
export async function eventually(check) {
  for (let tries = 0; ; tries++) {
    try {
      return await check();
    } catch (error) {
      if (tries === 300) throw error;
      await Bun.sleep(50);
    }
  }
}

/** `body` gets the server's pid, and a function that evaluates a request in its network. */
export async function serving({ start = [], ...options }, command, body) {
  const child = spawn([...starts.accounts(), ...starts.network(), ...start, ...command], options);
  const ask = async (request = '(await fetch("http://127.0.0.1/")).text()') => {
    const client = ["bun", "-e", `console.log(await ${request}); process.exit(0)`];
    // Until then, the child may still be in the machine's own network.
    expect(readFileSync(`/proc/${child.pid}/comm`, "utf8")).toBe("bun\n");
    return (await exec(["nsenter", "-t", `${child.pid}`, "-n", ...client], { timeout: 2000 })).stdout.trim();
  };
  try {
    await body(child.pid, ask);
  } finally {
    const workers = child.exitCode === null ? childrenOf(child.pid) : [];
    child.kill("SIGKILL");
    for (const pid of workers) await exec(["sh", "-c", `kill -9 ${pid}`]);
  }
}

export const answers = (pid, ask, state, text = "hello") =>
  eventually(async () => expect([await ask(), states(pid)]).toMatchObject([text, [state]]));
