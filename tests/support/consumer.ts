// Projects outside the checkout, which install the library as users do.
import { expect } from "bun:test";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { bare, exec } from "./harness.ts";
import { apart, stage } from "./stage.ts";
import * as starts from "./starts.ts";

export async function shell(cwd, script) {
  const { status, stdout, output } = await exec(["sh", "-ec", script], {
    cwd,
    env: process.env,
    timeout: 200_000,
  });
  if (status !== 0) throw new Error(output);
  return stdout;
}

const SERVER = `
  import { readdirSync, readFileSync } from "node:fs";
  import { dropPrivileges } from "bun-privileges";
  import { parse } from "./proc.ts";
  const server = Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response("up") });
  dropPrivileges("1234:1234");
  const read = (tid) => parse(readFileSync(\`/proc/self/task/\${tid}/status\`, "utf8"));
  fetch(server.url).then((response) => response.text()).then((answer) => {
    console.log(JSON.stringify({ answer, threads: readdirSync("/proc/self/task").map(read) }));
    process.exit(0);
  });`;

export async function consumer(name, install) {
  const cwd = apart(name);
  writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  writeFileSync(join(cwd, "server.ts"), SERVER);
  cpSync(stage("support/proc.ts"), join(cwd, "proc.ts"));
  await shell(cwd, `${install}; chmod -R a+rX .`);
  return cwd;
}

export async function expectMainJob(command, cwd, from = [starts.root, starts.noFixup]) {
  for (const start of from) {
    const { stdout, stderr } = await exec([...starts.network(), ...command(start)], { cwd });
    expect(stderr).toBe("");
    const { answer, threads } = JSON.parse(stdout);
    expect(answer).toBe("up");
    expect(threads.length).toBeGreaterThan(1);
    for (const thread of threads) expect(thread).toMatchObject(bare(1234));
  }
}

export const NPM_INSTALL = "npm install --no-audit --no-fund";
