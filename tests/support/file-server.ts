// Runs the example file server as root for users 5 and 6, and has every kind of request to send it, each with its right answer.
import { chmodSync, chownSync, readFileSync, symlinkSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { spawn, watch } from "./harness.ts";
import { read } from "./samples.ts";
import { folder } from "./stage.ts";
import * as starts from "./starts.ts";

const textOf = (owner, lines) => Array.from({ length: lines }, (_, at) => `${owner}:${at}\n`).join("");

/** The most that the example sends from memory, and the lines of a file that is over twice as long. */
export const SMALL = 256 * 1024;
const LONG = 80_000;

/** Each owner's files. The large one is more than a socket's buffers take at once. */
const filesOf = (owner) => ({
  [`${owner}.txt`]: textOf(owner, 20_000),
  [`${owner}.long`]: textOf(owner, LONG),
  [`${owner}.html`]: "<p>",
  [`${owner}.empty`]: "",
  [`${owner}.large`]: Buffer.alloc(16 << 20, `${owner}`),
});

function makeFiles() {
  const files = { "0.txt": "root's", ...filesOf(5), ...filesOf(6) };
  const path = folder({ ...files, "folder/file": "" });
  for (const name of Object.keys(files)) {
    chownSync(join(path, name), Number(name[0]), Number(name[0]));
    chmodSync(join(path, name), 0o640);
  }
  symlinkSync("0.txt", join(path, "link"));
  // Any user's scope could open this one.
  symlinkSync("/proc/self/maps", join(path, "maps"));
  Bun.spawnSync(["mkfifo", join(path, "fifo")]);
  return path;
}

/** Each is a name, what to add to the request, and the status, headers and body that `user` should get. */
function questionsOf(user) {
  const [name, text] = [`${user}.txt`, textOf(user, 20_000)];
  const [size, long] = [text.length, textOf(user, LONG)];
  const whole = [200, { "content-type": "text/plain;charset=utf-8", "content-range": null }, text];
  const part = (start, end) => [
    206,
    { "content-range": `bytes ${start}-${end}/${size}` },
    text.slice(start, end + 1),
  ];
  const none = [416, { "content-range": `bytes */${size}` }, ""];
  const ranged = (range, answer, more) => [name, { headers: { range, ...more } }, ...answer];
  const refused = (name, status, init = {}) => [name, init, status, {}, ""];
  return [
    [name, {}, 200, { ...whole[1], "content-length": `${size}` }, text],
    [`${user}.html`, {}, 200, { "content-type": "text/html;charset=utf-8" }, "<p>"],
    [`${user}.empty`, {}, 200, { "content-length": "0" }, ""],
    [`${user}.empty`, { headers: { range: "bytes=0-" } }, 416, { "content-range": "bytes */0" }, ""],
    [name, { method: "HEAD" }, 200, { ...whole[1], "content-length": `${size}` }, ""],
    [name, { method: "HEAD", headers: { range: "bytes=0-0" } }, 200, { "content-length": `${size}` }, ""],
    ranged("bytes=0-0", part(0, 0)),
    ranged("bytes=70000-140000", part(70_000, 140_000)),
    ranged(`bytes=${size - 3}-`, part(size - 3, size - 1)),
    ranged(`bytes=${size - 3}-${"9".repeat(400)}`, part(size - 3, size - 1)),
    ranged("bytes=-7", part(size - 7, size - 1)),
    ranged("bytes=-9999999", part(0, size - 1)),
    ...[`bytes=${size}-`, "bytes=9-2", "bytes=-0", `bytes=${"9".repeat(400)}-`].map((range) =>
      ranged(range, none),
    ),
    ...["bytes=-", "bytes=a-b", "bytes=0-1,4-5", "lines=1-2"].map((range) => ranged(range, whole)),
    ranged("bytes=0-0", whole, { "if-range": '"old"' }),
    // The most that is sent from memory, and the least that is streamed.
    ...[SMALL, SMALL + 1].map((length) => [
      `${user}.long`,
      { headers: { range: `bytes=9-${8 + length}` } },
      206,
      length === SMALL ? { "content-length": `${length}` } : {},
      long.slice(9, 9 + length),
    ]),
    [`${user}.long`, {}, 200, {}, long],
    ...["0.txt", `${user === 5 ? 6 : 5}.txt`, "link", "maps"].map((name) => refused(name, 403)),
    refused("0.txt", 403, { method: "HEAD" }),
    ...["missing", "folder", "fifo", "folder%2Ffile", "..%2F..%2Fetc%2Fpasswd", "a%00", "a".repeat(300)].map(
      (name) => refused(name, 404),
    ),
    refused(name, 404, { method: "DELETE" }),
    ...["Bearer wrong", "Bearer", ""].map((authorization) => [
      name,
      { headers: { authorization } },
      401,
      { "www-authenticate": "Bearer" },
      "",
    ]),
  ];
}

/** The ways in which a client leaves, once it has sent its request. */
const DEPARTURES = [
  (socket) => socket.destroy(),
  (socket) => socket.resetAndDestroy(),
  (socket) => socket.once("data", () => socket.destroy()),
  (socket) => socket.pause() && setTimeout(() => socket.destroy(), 20),
];

/** Runs the example on the folder `files`, with `change` made to its source. `body` gets its pid, its URL and each user's token. */
export async function runExample(
  files,
  users,
  { start = [], bun = "bun", env, stderr = "inherit", change = (source) => source },
  body,
) {
  const main = join(folder({ "main.ts": change(read("docs/examples/file-server.ts")) }), "main.ts");
  const child = spawn([...start, bun, main, files, ...users], {
    env: { PORT: "0", ...env },
    stderr,
    timeout: 900_000,
  });
  try {
    const until = watch(child.stdout);
    const tokens = [];
    for (const user of users) tokens.push((await until(new RegExp(`${user}: (\\S+)\\n`)))[1]);
    const [, url] = await until(/^listening on (\S+)\n/);
    return await body(child.pid, url, tokens);
  } finally {
    child.kill("SIGKILL");
  }
}

/** `body` gets the server's pid, and `requests`: functions that each send one, and return what was wrong with the answer, if anything. */
export function withFileServer(body, bun) {
  return runExample(
    makeFiles(),
    ["5:5", "6:6"],
    { start: starts.extraGroups, bun },
    (pid, url, [five, six]) => {
      const ask = async (token, [name, init, status, headers, text]) => {
        const response = await fetch(url + name, {
          ...init,
          headers: { authorization: `Bearer ${token}`, ...init.headers },
        });
        const got = Object.fromEntries(Object.keys(headers).map((key) => [key, response.headers.get(key)]));
        const isRight = Bun.deepEquals(
          [response.status, got, await response.text()],
          [status, headers, text],
        );
        return isRight ? undefined : { name, init, status: response.status, headers: got };
      };
      const leave = (token, name, depart) =>
        new Promise((resolve) => {
          const request = `GET /${name} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${token}\r\n\r\n`;
          const socket = connect(new URL(url).port, "127.0.0.1", () =>
            socket.write(request, () => depart(socket)),
          );
          socket.on("error", resolve).on("close", () => resolve());
        });
      const requests = [
        [5, five],
        [6, six],
      ].flatMap(([user, token]) => [
        ...questionsOf(user).map((question) => () => ask(token, question)),
        ...DEPARTURES.map((depart) => () => leave(token, `${user}.large`, depart)),
      ]);
      return body(pid, requests);
    },
  );
}

/** Sends `count` requests from 16 clients, in an order that mixes users and kinds. Returns the wrong answers. */
export async function sendMixed(requests, count) {
  const STRIDE = 31;
  const wrong = [];
  let sent = 0;
  const client = async () => {
    while (sent < count) wrong.push(await requests[(sent++ * STRIDE) % requests.length]());
  };
  await Promise.all(Array.from({ length: 16 }, client));
  return wrong.filter(Boolean);
}

/** What /proc shows of the server: its descriptors other than sockets, of which the client keeps some open, and its memory. */
export function usageOf(pid) {
  const { stdout } = Bun.spawnSync(["find", `/proc/${pid}/fd`, "-mindepth", "1", "-printf", "%l\\n"]);
  // Bun's collector opens statm now and then, for a moment.
  const links = `${stdout}`.split("\n").filter((link) => link && link !== `/proc/${pid}/statm`);
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const megabytes = (field) => Math.round(new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(status)[1] / 1024);
  const files = links.filter((link) => !link.startsWith("socket:")).length;
  return {
    files,
    sockets: links.length - files,
    now: megabytes("VmRSS"),
    peak: megabytes("VmHWM"),
  };
}
