// The image's entrypoint: gives the volume to PUID:PGID, becomes that user, and then the command that follows.
import { mkdirSync, readdirSync } from "node:fs";
import {
  chownTree,
  currentCapabilities,
  dropPrivileges,
  isPrivileged,
  resolveIdentity,
} from "bun-privileges";

function stop(message: string, status: number): never {
  console.error(`drop.ts: ${message}`);
  process.exit(status);
}

const [command, ...args] = process.argv.slice(2);
const flags = ["--no-env-file", "--config=/dev/null"];
const usage = `Start it as: bun ${flags.join(" ")} drop.ts COMMAND [ARGUMENT...]`;
if (!command) stop(`No command was given. ${usage}`, 2);
if (!flags.every((flag) => process.execArgv.includes(flag))) {
  const loaded = readdirSync(".").find((name) => name.startsWith(".env") || name === "bunfig.toml");
  if (loaded) stop(`${loaded} is for the command alone. ${usage}`, 2);
}

const uid = process.env.PUID || "1000";
const user = `${uid}:${process.env.PGID || uid}`;
const home = "/home/app";

if (isPrivileged() && process.getuid?.() === 0 && resolveIdentity(user).uid !== 0) {
  mkdirSync(home, { recursive: true });
  const results = ["/srv/data", home].map((path) => chownTree(path, user, { bestEffort: true }));
  const skipped = results.flatMap((result) => result.skipped);
  const failed = results.flatMap((result) => result.failed);
  const first = failed[0]?.message ?? JSON.stringify(skipped[0]);
  if (first) console.warn(`chown: ${skipped.length} skipped, ${failed.length} failed. First: ${first}`);

  const keep = currentCapabilities().permitted.filter((name) => name === "CAP_NET_BIND_SERVICE");
  dropPrivileges(user, {
    keepCapabilities: keep,
    inheritCapabilities: keep.length > 0,
    addGroups: "inherited",
    noNewPrivs: true,
  });
  process.env.HOME = home; // The drop gives "/" to a uid that has no account.
}

// Bun ignores these two, and so would the command. A handler is reset for it.
for (const signal of ["SIGPIPE", "SIGXFSZ"]) process.on(signal, () => {});
const path = Bun.which(command);
if (path) process.execve?.(path, [command, ...args], process.env);
stop(`Found no "${command}" that this user can reach and run. A package's command needs "bun run".`, 127);
