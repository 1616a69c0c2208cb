// Serves each user's files with that user's permissions, so the kernel decides who may read what.
// Usage, as root: bun file-server.ts FOLDER USER...
// It prints a token for each user. Send one as "Authorization: Bearer TOKEN".
import { closeSync, constants, createReadStream, fstatSync, openSync, readSync } from "node:fs";
import { join } from "node:path";
import type { BunRequest } from "bun";
import {
  CredentialError,
  type Identity,
  isPrivileged,
  resolveIdentity,
  restAs,
  withFilesystemUser,
} from "bun-privileges";

type Range = { start: number; end: number };
type Account = { user: string; identity: Identity | "self" | undefined; lookedUpAt: number };

/** This is nobody. Give a real server an account of its own, since any process of this account can signal it. */
const OWN_ACCOUNT = "65534:65534";
/** A change of accounts takes effect within this time. */
const FRESH_MS = 2000;
/** An answer up to this size is sent from memory, and so has a Content-Length. */
const SMALL = 256 * 1024;
/** A larger one is streamed. Its first piece is short, since the server waits for that one. */
const FIRST_PIECE = 16 * 1024;
const PIECE = 128 * 1024;
const SHRUNK = "The file has shrunk since it was opened.";
const STATUS: Record<string, number> = {
  EACCES: 403,
  ELOOP: 403,
  ENAMETOOLONG: 404,
  ENOENT: 404,
  ENOTDIR: 404,
  ENXIO: 404,
};

const [folder = ".", ...users] = process.argv.slice(2);

// An ordinary user has no other identity to take, so on a laptop every token gets that user's own files.
const canSwitch = isPrivileged();
if (canSwitch) restAs(OWN_ACCOUNT);
else console.warn("Not started as root, so every token reads files as the user who started it.");

const accounts = new Map<string, Account>();
for (const user of users) {
  const token = crypto.randomUUID();
  accounts.set(token, {
    user,
    identity: canSwitch ? resolveIdentity(user) : "self",
    lookedUpAt: performance.now(),
  });
  console.log(`token for ${user}: ${token}`);
}

/** Undefined once the account has been deleted. */
function lookUp(user: string): Identity | undefined {
  try {
    return resolveIdentity(user);
  } catch (error) {
    const { code } = error as CredentialError;
    if (code === "ERR_UNKNOWN_USER" || code === "ERR_UNKNOWN_GROUP") return undefined;
    throw error;
  }
}

function identityOf({ headers }: Request): Identity | "self" | undefined {
  const [, token = ""] = /^Bearer +(\S+)$/i.exec(headers.get("authorization") ?? "") ?? [];
  const account = accounts.get(token);
  // An Identity is a snapshot. But a lookup for each request would cost several times as much as the scope.
  if (account && canSwitch && performance.now() - account.lookedUpAt > FRESH_MS) {
    account.identity = lookUp(account.user);
    account.lookedUpAt = performance.now();
  }
  return account?.identity;
}

function open(identity: Identity | "self", name: string): number {
  // No links, which could lead into this process's own /proc entries. No waiting for a FIFO's writer.
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
  const body = () => openSync(join(folder, name), flags);
  return identity === "self" ? body() : withFilesystemUser(identity, body);
}

/** The one range that a GET asks for, which may turn out empty. Any other Range header is ignored, as HTTP allows. */
function rangeOf({ method, headers }: Request, size: number): Range | undefined {
  // This server sends no validator, so If-Range never matches.
  if (method !== "GET" || headers.has("if-range")) return undefined;
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(headers.get("range") ?? "") ?? [];
  if (first) return { start: Number(first), end: Math.min(last ? Number(last) : size, size - 1) };
  return last ? { start: Math.max(size - Number(last), 0), end: size - 1 } : undefined;
}

/** The answer's status and headers, and the bytes to send, if there are any. */
function plan(request: Request, name: string, fd: number): ResponseInit & { bytes?: Range } {
  const stat = fstatSync(fd);
  if (!stat.isFile()) return { status: 404 };
  const { size } = stat;
  // Bun.file goes by the name's ending, and opens nothing.
  const headers = { "content-type": Bun.file(name).type, "accept-ranges": "bytes" };
  const range = rangeOf(request, size);
  if (range) {
    if (range.start > range.end) return { status: 416, headers: { "content-range": `bytes */${size}` } };
    const which = `bytes ${range.start}-${range.end}/${size}`;
    return { status: 206, headers: { ...headers, "content-range": which }, bytes: range };
  }
  if (request.method === "HEAD" || size === 0)
    return { headers: { ...headers, "content-length": `${size}` } };
  return { headers, bytes: { start: 0, end: size - 1 } };
}

function readPiece(fd: number, position: number, length: number): Uint8Array<ArrayBuffer> {
  const piece = Buffer.allocUnsafe(length);
  if (readSync(fd, piece, { position }) < length) throw new Error(SHRUNK);
  return piece;
}

/** Bun sends a stream with no Content-Length. So if the file ends early, only a broken connection can tell the client. */
function streamAfter(first: Uint8Array, fd: number, rest: Range): ReadableStream {
  // This stream closes the descriptor at its end, and when the client leaves. Bun.file(fd) would never close it.
  const file = createReadStream("", { fd, ...rest, highWaterMark: PIECE });
  const pieces = file[Symbol.asyncIterator]();
  const source: Bun.UnderlyingSource<Uint8Array> = {
    start: (controller) => controller.enqueue(first),
    async pull(controller) {
      const { done, value } = await pieces.next();
      if (!done) controller.enqueue(value);
      else if (rest.start + file.bytesRead > rest.end) controller.close();
      else throw new Error(SHRUNK);
    },
    cancel: () => void file.destroy(),
  };
  // The file's stream reads ahead already.
  return new ReadableStream(source, { highWaterMark: 0 });
}

/** Takes `fd` over, and sees that it is closed. The kernel checked permission at the open, so any thread may read it. */
function send(request: Request, name: string, fd: number): Response {
  let stream: ReadableStream | undefined;
  try {
    const { bytes, ...init } = plan(request, name, fd);
    if (!bytes) return new Response(null, init);
    const { start, end } = bytes;
    const length = end - start + 1;
    if (length <= SMALL) return new Response(readPiece(fd, start, length), init);
    // Bun 1.4.0 hides a read error that comes before a stream's first piece, so that piece is read here.
    stream = streamAfter(readPiece(fd, start, FIRST_PIECE), fd, { start: start + FIRST_PIECE, end });
    return new Response(stream, init);
  } finally {
    if (!stream) closeSync(fd);
  }
}

function serve(request: BunRequest<"/:name">): Response {
  try {
    const identity = identityOf(request);
    if (!identity) return new Response(null, { status: 401, headers: { "www-authenticate": "Bearer" } });
    const { name } = request.params;
    if (name.includes("/") || name.includes("\0")) return new Response(null, { status: 404 });
    return send(request, name, open(identity, name));
  } catch (error) {
    // The identity was not restored, so answer no more requests.
    if (error instanceof CredentialError && error.rolledBack === false) {
      console.error(error);
      process.exit(1);
    }
    const status = STATUS[(error as NodeJS.ErrnoException).code ?? ""];
    if (!status) console.error(error);
    return new Response(null, { status: status ?? 500 });
  }
}

const server = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(process.env.PORT ?? 8080),
  routes: { "/:name": { GET: serve, HEAD: serve } },
});
console.log(`listening on ${server.url}`);
