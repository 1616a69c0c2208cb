// A scope hands out nothing that root would open later, and what it hands out is untouched.
import { expect } from "bun:test";
import { readdirSync } from "node:fs";
import { exec, rootTest, run } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const REQUEST = '(body) => library.withFilesystemUser("5:5", body)';
const AWAITED = '(body) => library.withUser("5:5", async () => body())';
const WHOLE_PROCESS = {
  withUser: '(body) => library.withUser("5:5", body)',
  "an async withUser": AWAITED,
  "a withUser that waits first": '(body) => library.withUser("5:5", () => Bun.sleep(1).then(body))',
  withoutPrivileges: "(body) => library.withoutPrivileges(body)",
};
const REFUSED = "ERR_INVALID_ARGUMENT";

/** Runs `body(scope, fs, library)` in a folder where only root's powers open `secret` and `closed`. */
async function inFolder(scope, body) {
  const cwd = folder({ secret: "secret", open: "open", "closed/name": "", "http:": "" });
  await exec(["sh", "-ec", "chown 9 . secret closed; chmod 700 secret closed"], { cwd });
  const source = `(library, witness) => (${body})(${scope}, witness.fs, library)`;
  return { cwd, seen: await run(starts.root, source, null, { cwd }) };
}

/** What the scope does with each of the results, which are given as source: "same", or an error's code and message. */
async function verdicts(scope, results) {
  const body = `async (scope, fs, library) => {
    const { PassThrough, Readable, Writable } = require("node:stream");
    const file = () => Bun.file("secret");
    const opened = () => Bun.file(fs.openSync("open"));
    const caught = (body) => { try { body(); } catch (error) { return error; } };
    const put = (body) => new Request("http://a", { method: "PUT", body });
    const quiet = (stream) => stream.on("error", () => {});
    const { url } = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => new Response(new ReadableStream({ start: (to) => to.enqueue("a") })) });
    const fetched = [await fetch(url), await fetch(url)];
    const children = [Bun.spawn(["true"], { cwd: "/" }), require("node:child_process").spawn("true")];
    const fetchedFile = await fetch(Bun.pathToFileURL("secret"));
    const fileLikeHttp = await fetch(Bun.pathToFileURL("http:"));
    const seen = [];
    for (const make of [${results.map((source) => `() => (${source})`)}]) {
      let made;
      try {
        seen.push({ code: Object.is(await scope(() => (made = make())), made) ? "same" : "other" });
      } catch ({ code, message }) {
        seen.push({ code, message });
      }
    }
    await Bun.sleep(50);
    return { seen, secret: await file().text() };
  }`;
  const { cwd, seen } = await inFolder(scope, body);
  expect([seen.secret, readdirSync(cwd).sort()]).toEqual(["secret", ["closed", "http:", "open", "secret"]]);
  return results.map((source, at) => ({ source, ...seen.seen[at] }));
}

const otherThan = (codes, seen) => seen.filter(({ code }) => !codes.includes(code));

const FILES = [
  "file()",
  "file().slice(1)",
  'new File([file()], "a")',
  'Bun.file("a\\n  Blob (1 bytes)\\n}")',
  "opened()",
  "opened().slice(1)",
  'new File([opened()], "a")',
];
const STREAMS = ["file().stream()", "opened().stream()", "new ReadableStream()"];
const LATE_BODIES = [
  ...FILES,
  ...STREAMS,
  'quiet(fs.createReadStream("secret"))',
  "(async function* () {})()",
];

/** Every scope refuses these. */
const LATE = [
  ...FILES,
  ...STREAMS,
  'Readable.toWeb(fs.createReadStream("open"))',
  "new WritableStream()",
  "new TransformStream()",
  ...LATE_BODIES.flatMap((body) => [`new Response(${body})`, `put(${body})`]),
  "new (class extends Response {})(file())",
  'new Response(file(), { statusText: "a", headers: { a: "Blob (1 bytes)" } })',
  'Object.assign(new Response(file()), { [Bun.inspect.custom]: () => Bun.inspect(new Response("a")) })',
  "Object.create(Response.prototype)",
  'new (class Response { bodyUsed = true; static { Object.defineProperty(this.prototype, Symbol.toStringTag, { value: "Response" }); } })()',
  'new HTMLRewriter().transform(new Response(fs.createReadStream("open")))',
  "fetchedFile",
  "fileLikeHttp",
  'fs.opendirSync(".")',
];

/** An asynchronous scope waits for these to be opened as the user instead. */
const UNOPENED = [
  'fs.createReadStream("secret")',
  'fs.createWriteStream("made")',
  'fs.createWriteStream("secret").end("lost")',
  'fs.createWriteStream("destroyed").destroy()',
];

const SAFE_BODIES = [
  '""',
  "null",
  "'\\n  FileRef (\"text\")'",
  "new Uint8Array(3)",
  "new Blob([])",
  'new Blob(["blob"], { type: "a/b" }).slice(1)',
  'new File(["a"], "name")',
];

/** Every scope passes these. */
const SAFE = [
  ...["1", "NaN", "1n", '"a"', "Symbol()", "undefined", "true", "new Date()", "new ArrayBuffer(1)"],
  ...["new SharedArrayBuffer(1)", "new DataView(new ArrayBuffer(1))", 'fs.readFileSync("open")'],
  ...SAFE_BODIES,
  ...SAFE_BODIES.flatMap((body) => [`new Response(${body})`, `put(${body})`]),
  'new Response("a", { headers: { a: \'FileRef ("b")\' } })',
  'Response.redirect("http://a/")',
  "Response.json({})",
  "fetched[0]",
  "fetched[1].body && fetched[1]",
  ...["{}", "{ bigint: true }"].flatMap((options) => [
    `fs.statSync(".", ${options})`,
    `fs.statfsSync(".", ${options})`,
  ]),
  '((stat) => stat.mtime && stat)(fs.statSync("."))',
  ...["{}", "{ withFileTypes: true }", '"buffer"'].map((options) => `fs.readdirSync(".", ${options})`),
  'caught(() => fs.openSync("secret"))',
  'caught(() => fs.rmSync("."))',
  "caught(() => library.setFsUid(-1))",
  'new AggregateError([new DOMException("a")], "b", { cause: { a: 1 } })',
  "library.Credentials.current()",
  "library.currentCapabilities()",
  "library.inspectThreads()",
  'library.resolveIdentity("5:5")',
  "library.lookupUser(0)",
  'fs.createReadStream("", { fd: fs.openSync("open") })',
  'fs.createWriteStream("", { fd: fs.openSync("/dev/null", "w") })',
  '{ fd: null, path: "a", _construct: 1, size: [new Map([[{}, new Set([new Blob([])])]])] }',
  ...[
    'new URL("http://a/?b")',
    'Bun.pathToFileURL("a")',
    'new Headers({ a: "b" })',
    "fetched[0].headers",
    "/a/g",
  ],
  'Bun.TOML.parse("a = 1979-05-27T07:32:00Z\\nb = 1979-05-27T07:32:00\\nc = 1979-05-27\\nd = 07:32:00")',
  'Temporal.Now.zonedDateTimeISO("UTC")',
  'Temporal.Duration.from("P1D")',
  'Temporal.PlainYearMonth.from("1979-05")',
  'Temporal.PlainMonthDay.from("05-27")',
  "Object.groupBy([1], String)",
  "/(?<a>b)/.exec('b')",
  "new Array(2 ** 32 - 1)",
  "((cycle) => Object.assign(cycle, { cycle: [cycle] }))({})",
  "Array(100_000).fill().reduce((inner) => ({ inner }), 0)",
  "Array(200).fill().reduce((twin) => [twin, twin], 0)",
];

/** Only a request's scope refuses these, each by the kind given. */
const UNKNOWN = [
  ["{ file: file() }", "Bun.file(path)"],
  ["[[{ a: new Map([[1, new Set([file()])]]) }]]", "Bun.file(path)"],
  ["new Map([[file(), 1]])", "Bun.file(path)"],
  ["Object.defineProperty({}, Symbol(), { value: file() })", "Bun.file(path)"],
  ["Object.assign([], { file: file() })", "Bun.file(path)"],
  ["Object.assign(new Response(), { file: file() })", "Bun.file(path)"],
  ['new Error("a", { cause: file() })', "Bun.file(path)"],
  ["Array(100_000).fill().reduce((inner) => ({ inner }), file())", "Bun.file(path)"],
  ['quiet(fs.createReadStream("secret")).pipe(new PassThrough())', '"PassThrough"'],
  ["((form) => form.append('a', file()) ?? form)(new FormData())", '"FormData"'],
  ['new Bun.Glob("*").scan("closed")', '"AsyncGenerator"'],
  ['new Bun.Glob("*").scanSync(".")', '"Generator"'],
  ["{ later: Promise.resolve() }", '"Promise"'],
  ["{ get text() { throw new Error('called'); } }", 'the getter "text"'],
  ["() => file()", "a function"],
  ["{ toJSON() {} }", "a function"],
  ["new (class Wrapper { #file = file(); })()", '"Wrapper"'],
  ["new (class List extends Array { #file = file(); })()", '"List"'],
  ['new (class Link extends URL { #file = file(); })("http://a/")', '"URL"'],
  ["new (class Fields extends Headers { #file = file(); })()", '"Headers"'],
  ['new (class Pattern extends RegExp { #file = file(); })("a")', '"Pattern"'],
  ["new (class Day extends Temporal.PlainDate { #file = file(); })(1979, 5, 27)", '"Temporal.PlainDate"'],
  ['Object.assign(new URL("http://a/"), { file: file() })', "Bun.file(path)"],
  ["{ file: opened() }", "Bun.file(fd)"],
  ["Object.create({ file: file() })", '"Object"'],
  ["new Proxy({}, { get() { throw new Error('unknown key'); } })", "a Proxy"],
  ["children[0]", '"Subprocess"'],
  ["children[1].stdin", '"WriteStream"'],
  ['require("node:net").connect(url.port, url.hostname)', '"Socket"'],
];

for (const [name, scope] of Object.entries({ withFilesystemUser: REQUEST, ...WHOLE_PROCESS })) {
  rootTest(`${name} lets no result read or make a file as root`, async () => {
    expect(otherThan([REFUSED], await verdicts(scope, LATE))).toEqual([]);
    const code = /async|waits/.test(name) ? "EACCES" : REFUSED;
    expect(otherThan([code], await verdicts(scope, UNOPENED))).toEqual([]);
  });

  rootTest(`${name} passes on what is in memory or already open`, async () => {
    expect(otherThan(["same"], await verdicts(scope, SAFE))).toEqual([]);
  });

  rootTest(`a Response from ${name} is served as it would have been without the scope`, async () => {
    const { seen } = await inFolder(scope, async (scope) => {
      const responses = [
        () => new Response("text", { headers: { a: "b" }, status: 201 }),
        () => Response.json({ a: 1 }),
        () => new Response(null, { status: 204 }),
        () => new Response(""),
        () => new Response(new Blob(["blob"], { type: "a/b" })),
      ];
      let respond = responses[0];
      const { url } = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => respond() });
      const served = async (make, headers) => {
        respond = make;
        const answer = await fetch(url, { headers });
        return [answer.status, { ...answer.headers.toJSON(), date: "" }, await answer.text()];
      };
      const [plain, scoped] = [[], []];
      for (const make of responses) {
        for (const headers of [{}, { range: "bytes=1-2" }]) {
          plain.push(await served(make, headers));
          scoped.push(await served(() => scope(make), headers));
        }
      }
      return { plain, scoped };
    });
    expect(seen.scoped).toEqual(seen.plain);
    expect(seen.scoped.at(-2)).toMatchObject([200, { "content-type": "a/b" }, "blob"]);
  });

  rootTest(`${name} neither reads nor locks a web stream that it refuses`, async () => {
    const { seen } = await inFolder(scope, async (scope) => {
      let pulls = 0;
      const pull = (to) => [to.write(`pull ${++pulls}`), to.close()];
      const [stream, body] = [1, 2].map(() => new ReadableStream({ type: "direct", pull }));
      const response = new Response(body);
      for (const result of [stream, response]) await Promise.try(scope, () => result).catch(() => {});
      return [pulls, await stream.text(), await response.text()];
    });
    expect(seen).toEqual([0, "pull 1", "pull 2"]);
  });
}

rootTest("withFilesystemUser refuses what it doesn't know, at any depth, and names its kind", async () => {
  const seen = await verdicts(
    REQUEST,
    UNKNOWN.map(([source]) => source),
  );
  expect(seen).toMatchObject(
    UNKNOWN.map(([, kind]) => ({ code: REFUSED, message: expect.stringContaining(kind) })),
  );
});

rootTest("withFilesystemUser stops every unopened stream in a result that it refuses", async () => {
  const [a, b] = ["a", "b"].map((name) => `fs.createWriteStream("${name}")`);
  const results = [`[${a}, ${b}]`, `{ first: file(), second: [[${a}]] }`, `{ get first() {}, stream: ${a} }`];
  expect(otherThan([REFUSED], await verdicts(REQUEST, results))).toEqual([]);
});

for (const name of ["withUser", "withoutPrivileges"]) {
  rootTest(`${name} looks at the result alone, and returns children and connections`, async () => {
    const results = UNKNOWN.map(([source]) => source).filter((source) => !source.includes("scan("));
    const seen = await verdicts(WHOLE_PROCESS[name], results);
    // An await asks the Proxy for `then`, after the scope has returned it.
    expect(otherThan(["same"], seen)).toMatchObject([{ message: "unknown key" }]);
  });
}

rootTest("withUser returns a Proxy that throws on a key that it doesn't know", async () => {
  const { seen } = await inFolder(WHOLE_PROCESS.withUser, (scope) => {
    const get = (target, key) => {
      if (key in target) return target[key];
      throw new Error("unknown key");
    };
    return scope(() => new Proxy({ port: 80 }, { get })).port;
  });
  expect(seen).toBe(80);
});

rootTest(
  "an awaited node:fs stream is opened as the user, and one that has finished is passed on",
  async () => {
    const { seen } = await inFolder(AWAITED, async (scope, fs) => {
      const finished = () => {
        const stream = fs.createWriteStream("/dev/null");
        return new Promise((resolve) => stream.end("a", () => resolve(stream)));
      };
      return [
        await new Response(await scope(() => fs.createReadStream("open"))).text(),
        (await scope(finished)).bytesWritten,
        await scope(() => fs.promises.opendir(".")).catch(({ message }) => message),
        process.geteuid(),
      ];
    });
    expect(seen).toEqual(["open", 1, expect.stringMatching(/Dir of opendir.*readdirSync.*openSync/), 0]);
  },
);

rootTest("withUser refuses a file: URL that was fetched in it, which root would read later", async () => {
  const { seen } = await inFolder(AWAITED, (scope) =>
    scope(() => fetch(Bun.pathToFileURL("secret"))).then(
      (response) => response.text(),
      ({ code }) => code,
    ),
  );
  expect(seen).toBe(REFUSED);
});

rootTest("withFilesystemUser checks a result where Temporal is turned off", async () => {
  const body = (library, witness) => [
    typeof Temporal,
    ...[/a/, new WeakMap()].map(
      (result) => witness.attempt(() => library.withFilesystemUser("5:5", () => result)).code,
    ),
  ];
  const env = { BUN_JSC_useTemporal: "0" };
  expect(await run(starts.root, body, null, { env })).toEqual(["undefined", "ok", REFUSED]);
});
