// Binds port 80 on loopback, drops root, answers a request, and fails to get root back.
import { Credentials, dropPrivileges, inspectThreads, isPrivileged, setUserIds } from "bun-privileges";

if (!isPrivileged()) {
  console.error("The demo needs root, to bind port 80 and then give root up. Run it with sudo.");
  process.exit(1);
}

const server = Bun.serve({
  hostname: "127.0.0.1",
  port: 80,
  fetch: () => new Response(`hello from uid ${Credentials.current().uid.effective}`),
});
console.log(`listening on port ${server.port} as ${Credentials.current()}`);

console.log(`dropped to ${dropPrivileges("nobody")}`);
const threads = inspectThreads();
const bare = threads.filter(({ capabilities }) => capabilities.permitted.length === 0);
console.log(`threads without capabilities: ${bare.length} of ${threads.length}`);
console.log(`GET / says: ${await (await fetch(server.url)).text()}`);

try {
  setUserIds({ effective: 0 });
  console.error("Root came back, which must never happen.");
  process.exitCode = 1;
} catch (error) {
  console.log(`root stays gone: ${(error as Error).message}`);
}
await server.stop(true);
