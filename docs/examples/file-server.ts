// Serves each user's files with that user's permissions, so the kernel decides who may read what.
// Usage, as root: bun file-server.ts FOLDER USER...
// It prints a token for each user. Send one as "Authorization: Bearer TOKEN".
import { closeSync, constants, createReadStream, fstatSync, openSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import {
  CredentialError,
  type Identity,
  isPrivileged,
  resolveIdentity,
  withFilesystemUser,
} from "bun-privileges";

const [folder = ".", ...users] = process.argv.slice(2);

// An ordinary user has no other identity to take, so on a laptop every token gets that user's own files.
const canSwitch = isPrivileged();

// Looked up once, so that a request needs no lookup.
const identities = new Map<string, Identity | "self">();
for (const user of users) {
  const token = crypto.randomUUID();
  identities.set(`Bearer ${token}`, canSwitch ? resolveIdentity(user) : "self");
  console.log(`token for ${user}: ${token}`);
}

const STATUS: Record<string, number> = { EACCES: 403, ELOOP: 403, ENOENT: 404, ENOTDIR: 404 };

function open(identity: Identity | "self", name: string): number {
  // No links, which could lead into this process's own /proc entries. No waiting for a FIFO's writer.
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
  const body = () => openSync(join(folder, name), flags);
  return identity === "self" ? body() : withFilesystemUser(identity, body);
}

const server = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(process.env.PORT ?? 8080),
  routes: {
    "/:name": (request) => {
      const identity = identities.get(request.headers.get("authorization") ?? "");
      if (!identity) return new Response(null, { status: 401 });
      const { name } = request.params;
      if (name.includes("/") || name.includes("\0")) return new Response(null, { status: 404 });
      try {
        const fd = open(identity, name);
        // The kernel checked permission at the open. The stream reads on any thread, then closes the descriptor.
        if (fstatSync(fd).isFile())
          return new Response(Readable.toWeb(createReadStream("", { fd })) as never);
        closeSync(fd);
        return new Response(null, { status: 404 });
      } catch (error) {
        const status = STATUS[(error as NodeJS.ErrnoException).code ?? ""];
        if (status) return new Response(null, { status });
        console.error(error);
        // The identity was not restored, so answer no more requests.
        if (error instanceof CredentialError && !error.rolledBack) process.exit(1);
        return new Response(null, { status: 500 });
      }
    },
  },
});
if (!canSwitch) console.warn("Not started as root, so every token reads files as the user who started it.");
console.log(`listening on ${server.url}`);
