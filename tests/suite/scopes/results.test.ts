// A scope hands out nothing that root would open later.
import { expect } from "bun:test";
import { readdirSync } from "node:fs";
import { exec, rootTest, run } from "../../support/harness.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const SCOPES = {
  withFilesystemUser: '(body) => library.withFilesystemUser("5:5", body)',
  withUser: '(body) => library.withUser("5:5", body)',
  "an async withUser": '(body) => library.withUser("5:5", async () => body())',
  "a withUser that waits first": '(body) => library.withUser("5:5", () => Bun.sleep(1).then(body))',
  withoutPrivileges: "(body) => library.withoutPrivileges(body)",
};

/** Runs `body(scope, fs)` in a folder where only root's powers open `secret` and `closed`. */
async function inFolder(scope, body) {
  const cwd = folder({ secret: "secret", open: "open", "closed/name": "" });
  await exec(["sh", "-ec", "chown 9 . secret closed; chmod 700 secret closed"], { cwd });
  const source = `(library, witness) => (${body})(${scope}, witness.fs)`;
  return { cwd, seen: await run(starts.root, source, null, { cwd }) };
}

for (const [name, scope] of Object.entries(SCOPES)) {
  rootTest(`${name} lets no result read or make a file as root`, async () => {
    const { cwd, seen } = await inFolder(scope, async (scope, fs) => {
      const file = () => Bun.file("secret");
      const files = [file, () => file().slice(1), () => new File([file()], "a")];
      const bodies = [...files, () => file().stream(), () => file().slice(1).stream()];
      const codeOf = async (body, use = (result) => new Response(result.body ?? result).text()) => {
        try {
          return await use(await scope(body));
        } catch ({ code }) {
          return code;
        }
      };
      const codes = [];
      for (const body of bodies) {
        codes.push(await codeOf(body), await codeOf(() => new Response(body())));
        codes.push(await codeOf(() => new Request("http://a", { method: "PUT", body: body() })));
      }
      codes.push(await codeOf(() => new (class extends Response {})(file())));
      codes.push(await codeOf(() => fs.createReadStream("secret")));
      codes.push(
        await codeOf(
          () => fs.createWriteStream("made"),
          () => "passed",
        ),
      );
      codes.push(
        await codeOf(
          () => fs.createWriteStream("secret").end("lost"),
          () => "passed",
        ),
      );
      codes.push(
        await codeOf(
          () => fs.opendirSync("closed"),
          (dir) => dir.readSync().name,
        ),
      );
      await codeOf(
        () => fs.createWriteStream("destroyed").destroy(),
        () => {},
      );
      await Bun.sleep(50);
      return { codes, first: codes[0], secret: await file().text() };
    });
    expect(seen.codes.filter((code) => !["ERR_INVALID_ARGUMENT", "EACCES"].includes(code))).toEqual([]);
    expect([seen.first, seen.secret]).toEqual(["ERR_INVALID_ARGUMENT", "secret"]);
    expect(readdirSync(cwd).sort()).toEqual(["closed", "open", "secret"]);
  });

  rootTest(`${name} passes on what is in memory or already open, with its headers`, async () => {
    const { seen } = await inFolder(scope, async (scope, fs) => {
      const blob = () => new Blob(["blob"], { type: "a/b" });
      const opened = () => Bun.file(fs.openSync("open"));
      const own = () => new ReadableStream({ pull: (to) => [to.enqueue(Buffer.from("own")), to.close()] });
      const direct = () =>
        new ReadableStream({
          type: "direct",
          pull: async (to) => {
            await to.write("direct");
            await Bun.sleep(1);
            to.close();
          },
        });
      const responses = [
        () => new Response('  FileRef ("text")', { headers: { a: 'FileRef ("b")' }, status: 201 }),
        () => Response.json({ a: 1 }),
        () => new Response(null, { status: 204 }),
        ...[blob, opened, own, direct, () => blob().stream()].map((body) => () => new Response(body())),
      ];
      let respond = responses[0];
      const { url } = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => respond() });
      const served = async (make) => {
        respond = make;
        const answer = await fetch(url);
        return [
          answer.status,
          answer.headers.get("content-type"),
          answer.headers.get("a"),
          await answer.text(),
        ];
      };
      const [plain, scoped, texts, areSame] = [[], [], [], []];
      for (const make of responses) {
        plain.push(await served(make));
        scoped.push(await served(() => scope(make)));
      }
      const descriptorStream = () => fs.createReadStream("", { fd: fs.openSync("open") });
      for (const make of [
        own,
        direct,
        () => blob().stream(),
        () => opened().stream(),
        () => Bun.file("open").stream(),
        descriptorStream,
      ])
        texts.push(await new Response(await scope(make)).text());
      texts.push((await served(() => scope(() => new Response(opened().stream())))).at(-1));
      for (const make of [
        descriptorStream,
        () =>
          (async function* () {
            yield "made";
          })(),
      ])
        texts.push((await served(() => scope(() => new Response(make())))).at(-1));
      for (const value of [
        1,
        "a",
        null,
        { fd: null, path: "a" },
        [Bun.file("open")],
        blob(),
        opened(),
        own(),
        responses[0](),
      ])
        areSame.push((await scope(() => value)) === value);
      return { plain, scoped, texts, areSame };
    });
    expect(seen.scoped).toEqual(seen.plain);
    expect(seen.texts).toEqual(["own", "direct", "blob", "open", "open", "open", "open", "open", "made"]);
    expect(seen.areSame).not.toContain(false);
  });
}

rootTest("a file's stream isn't opened again by its path, which the user may have swapped", async () => {
  const { seen } = await inFolder(SCOPES.withFilesystemUser, async (scope, fs) => {
    const streams = [1, 2, 3].map(() => scope(() => Bun.file("open").stream()));
    fs.renameSync("secret", "open");
    const { url } = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => new Response(streams[0]) });
    return [
      await (await fetch(url)).text(),
      await streams[1].text(),
      await (await new Response(streams[2]).blob()).text(),
    ];
  });
  expect(seen).toEqual(["open", "open", "open"]);
});

rootTest("an awaited node:fs stream is opened as the user, and a refusal names the cure", async () => {
  const { seen } = await inFolder(SCOPES["an async withUser"], async (scope, fs) => [
    await new Response(await scope(() => fs.createReadStream("open"))).text(),
    await scope(() => Bun.file("open")).catch(({ message }) => message),
    await scope(() => fs.promises.opendir(".")).catch(({ message }) => message),
    process.geteuid(),
  ]);
  expect(seen).toEqual([
    "open",
    expect.stringContaining("openSync"),
    expect.stringContaining("readdirSync"),
    0,
  ]);
});
