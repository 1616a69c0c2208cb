// Runs a sample as it is on a laptop: as an ordinary user on a high port, on Linux or with the platform set to darwin.
import { join } from "node:path";
import { exec } from "./harness.ts";
import { issueCertificate, withKeys } from "./samples.ts";
import { folder } from "./stage.ts";
import * as starts from "./starts.ts";

export const PLATFORMS = ["linux", "darwin"];

export const listens = (code) => /serve\(|listen\(|export default/.test(code);

function request(code, port) {
  const url = `http${code.includes("tls:") ? "s" : ""}://localhost:${port}/`;
  return `(await fetch("${url}", { tls: { rejectUnauthorized: false } })).text()`;
}

/** Starts `main`, which holds `code`, in a network of its own. Prints its answer, and then the server's uids and capabilities. */
export function askOnce(start, main, code, port, options) {
  const ask = `for (let tries = 0; tries < 200; tries++, await Bun.sleep(50))
    try { console.log(String(await ${request(code, port)})); process.exit(0); } catch {}`;
  const client = join(folder({ "ask.ts": ask }), "ask.ts");
  // The PID namespace ends the server, and a cluster's workers with it.
  const script = `"$@" & bun ${client}; echo $(grep -E "^(Uid|CapPrm)" /proc/$!/status)`;
  const alone = [...starts.ownProcesses, ...starts.network()];
  return exec([...alone, "sh", "-c", script, "sh", ...start, "bun", ...main], options);
}

export async function onLaptop(platform, cwd, code, flags = []) {
  const keys = folder();
  await issueCertificate(keys, "localhost");
  await Bun.write(join(cwd, "sample.ts"), withKeys(code, keys));
  await Bun.write(
    join(cwd, "platform.ts"),
    `Object.defineProperty(process, "platform", { value: "${platform}" });`,
  );
  const start = starts.user();
  const main = ["--preload", "./platform.ts", ...flags, "sample.ts"];
  const options = { cwd, env: { PORT: "3000", SUDO_UID: "5" } };
  return listens(code)
    ? askOnce(start, main, code, 3000, options)
    : exec([...start, "bun", ...main], options);
}
