// Runs before the server: gives the volume to PUID:PGID, and becomes that user.
import { mkdirSync } from "node:fs";
import { chownTree, dropPrivileges, isPrivileged } from "bun-privileges";

const uid = process.env.PUID || "1000";
const user = `${uid}:${process.env.PGID || uid}`;
const home = "/home/app";

if (isPrivileged() && process.getuid?.() === 0 && Number(uid) !== 0) {
  mkdirSync(home, { recursive: true });
  const results = ["/srv/data", home].map((path) => chownTree(path, user, { bestEffort: true }));
  const skipped = results.flatMap((result) => result.skipped);
  const failed = results.flatMap((result) => result.failed);
  const first = failed[0]?.message ?? JSON.stringify(skipped[0]);
  if (first) console.warn(`chown: ${skipped.length} skipped, ${failed.length} failed. First: ${first}`);

  dropPrivileges(user, {
    keepCapabilities: Number(process.env.PORT) < 1024 ? ["CAP_NET_BIND_SERVICE"] : [],
    addGroups: "inherited",
    noNewPrivs: true,
    env: false, // It would set HOME to "/" for a uid that has no account.
  });
  process.env.HOME = home;
}
