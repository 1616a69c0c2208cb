// A drop in a running server.
import { expect } from "bun:test";
import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { anyTest, bare, exec, ordinary, rootTest, run, spawn, watch } from "../../support/harness.ts";
import { states } from "../../support/proc.ts";
import { samples } from "../../support/samples.ts";
import { checkout, folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const file = (source) => join(folder({ "main.ts": source }), "main.ts");
const example = (name) => file(readFileSync(join(checkout, "docs/examples", name)));

const servers = {
  "Bun.serve": () =>
    Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response(`${process.getuid()}`) }),
  "node:http": async () => {
    const server = (await import("node:http")).createServer((_, response) =>
      response.end(`${process.getuid()}`),
    );
    await new Promise((resolve) => server.listen(80, "127.0.0.1", resolve));
  },
};

for (const [name, listen] of Object.entries(servers)) {
  rootTest(`${name} goes on answering on port 80`, async () => {
    const body = `async (library, witness) => {
      await (${listen})();
      const get = async () => (await fetch("http://127.0.0.1/")).text();
      const before = await get();
      library.dropPrivileges("5:5");
      return [before, await get(), witness.states(), witness.attempt(() => Bun.listen({ hostname: "127.0.0.1", port: 81, socket: { data() {} } })).code];
    }`;
    expect(await run(starts.network(), body)).toMatchObject(["0", "5", [bare(5)], "EACCES"]);
    const ambient = [...starts.network(), ...starts.ambient("net_bind_service")];
    expect(await run(ambient, body)).toMatchObject(["1000", "5", [bare(5)], "EACCES"]);
  });
}

const kept = { keepCapabilities: ["CAP_NET_BIND_SERVICE"], inheritCapabilities: true };
for (const [flag, start, options, permitted] of [
  ["--hot", starts.root, {}, "0"],
  ["--hot", starts.noFixup, {}, "0"],
  ["--watch", starts.root, kept, "400"],
]) {
  rootTest(`${flag} reloads on port 80 after a drop, from ${start.join(" ")}`, async () => {
    const main = file(`
      import { dropPrivileges } from "bun-privileges";
      Bun.serve({ hostname: "127.0.0.1", port: 80, fetch: () => new Response(text) });
      dropPrivileges("5:5", ${JSON.stringify(options)});
      setTimeout(async () => console.log("answer:", await (await fetch("http://127.0.0.1/")).text()));
      let text = "first";`);
    const child = spawn([...starts.network(), ...start, "bun", flag, main]);
    try {
      const until = watch(child.stdout);
      await until(/answer: first/);
      appendFileSync(main, 'text = "second";');
      await until(/answer: second/);
      expect(states(child.pid)).toMatchObject([{ uid: [5, 5, 5, 5], prm: permitted }]);
    } finally {
      child.kill("SIGKILL");
    }
  });
}

rootTest("the demo drops and answers", async () => {
  const { status, output } = await exec([...starts.network(), "bun", example("demo.ts")]);
  expect(output).toMatch(
    /as uid=0 .*dropped to uid=65534 .*: (\d+) of \1\n.*hello from uid 65534.*root stays gone.*EPERM/s,
  );
  expect(status).toBe(0);
});

anyTest("without root, the demo says what it needs", async () => {
  const result = await exec([...ordinary, stage("bun"), example("demo.ts")]);
  expect(result).toMatchObject({ status: 1, output: expect.stringContaining("needs root") });
});

rootTest("a user who holds only CAP_NET_BIND_SERVICE is told of dropCapabilities first", async () => {
  const main = file(samples("README.md")[0]);
  const start = starts.holding(1000, "net_bind_service");
  expect(await exec([...starts.network(), ...start, "bun", main])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /already runs as uid 1000, [^.]*\. [^.]*dropCapabilities\(\)\. Start it as root/,
    ),
  });
});
