// The part of frameworks.sh that serves what withFilesystemUser returns, through a real framework, as root.
// Each of the framework's ways to name a file has to be refused, and the manual's way has to work.
import { chownSync, createReadStream, openSync, writeFileSync } from "node:fs";
import { Readable } from "node:stream";
import { withFilesystemUser } from "bun-privileges";

const PORT = 3000;
const scope = (body) => withFilesystemUser("5:5", body);
const describe = ({ code }) => new Response(code, { status: 500 });

function byDescriptor(path) {
  const fd = scope(() => openSync(path, "r"));
  return new Response(Readable.toWeb(createReadStream("", { fd })));
}

/** Each starts a server whose one route is `handle`, and returns the ways in which that framework names a file. */
const FRAMEWORKS = {
  async elysia(handle) {
    const { Elysia, file, status } = await import("elysia");
    new Elysia().get("/", () => handle()).listen({ hostname: "127.0.0.1", port: PORT });
    return [(path) => file(path), (path) => status(200, Bun.file(path))];
  },
  async "@hono/node-server"(handle) {
    const [{ Hono }, { serve }] = [await import("hono"), await import("@hono/node-server")];
    const { fetch } = new Hono().get("/", () => handle());
    await new Promise((resolve) => serve({ fetch, hostname: "127.0.0.1", port: PORT }, resolve));
    return [(path) => new Response(Readable.toWeb(createReadStream(path)))];
  },
};

writeFileSync("roots", "root's", { mode: 0o600 });
writeFileSync("users", "the user's", { mode: 0o600 });
chownSync("users", 5, 5);

const name = process.argv[2];
let respond;
const ways = await FRAMEWORKS[name](() => {
  try {
    return respond();
  } catch (error) {
    return describe(error);
  }
});
ways.push((path) => new Response(Bun.file(path)));

async function check(what, handler, expected) {
  respond = handler;
  const answer = await (await fetch(`http://127.0.0.1:${PORT}/`)).text();
  console.log(`${answer === expected ? "ok  " : "FAIL"}  ${name}, ${what.replace(/\s+/g, " ")}: ${answer}`);
  if (answer !== expected) process.exitCode = 1;
}

for (const way of ways) {
  // Without this, a refusal would show nothing.
  await check(`${way} with no scope`, () => way("roots"), "root's");
  await check(`${way} from a scope`, () => scope(() => way("roots")), "ERR_INVALID_ARGUMENT");
}
await check("a descriptor of the user's file", () => byDescriptor("users"), "the user's");
await check("a descriptor of root's file", () => byDescriptor("roots"), "EACCES");
process.exit();
