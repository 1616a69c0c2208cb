// The checkout's scripts in a fresh copy, on a machine with only Bun and on one with only Node and npm.
import { expect } from "bun:test";
import { readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { shell } from "../support/consumer.ts";
import { exec, rootTest } from "../support/harness.ts";
import { samples } from "../support/samples.ts";
import { apart, checkout, stage } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

/** A PATH with the system's programs, but of the JavaScript tools only `tools`. */
function pathWith(tools) {
  const bin = apart("bin");
  const system = ["/usr/sbin", "/usr/bin"].flatMap((folder) =>
    readdirSync(folder).map((name) => [name, join(folder, name)]),
  );
  const others = system.filter(([name]) => !/^(node|nodejs|npm|npx|bun|bunx)$/.test(name));
  for (const [name, path] of new Map([...others, ...Object.entries(tools)]))
    symlinkSync(path, join(bin, name));
  return bin;
}

// A registry that takes whatever is published, on loopback.
function registry(published) {
  const fetch = async (request) => {
    if (request.method !== "PUT") return Response.json({}, { status: 404 });
    published.push(Buffer.from(Object.values((await request.json())._attachments)[0].data, "base64"));
    return Response.json({ ok: true });
  };
  return Bun.serve({ hostname: "127.0.0.1", port: 0, fetch });
}

const MACHINES = {
  bun: { tools: () => ({ bun: stage("bun") }), pack: "bun pm pack" },
  npm: { tools: () => ({ node: Bun.which("node"), npm: Bun.which("npm") }), pack: "npm pack" },
};
const CONTENTS = "tar -xzf package.tgz; cd package; find . -type f | sort | xargs sha256sum";
const contents = [];

for (const [runner, { tools, pack }] of Object.entries(MACHINES)) {
  rootTest(
    `with only ${runner}, the scripts, packing and publishing work, and leave the checkout as it was`,
    async () => {
      const [cwd, out] = [apart("checkout"), apart("packed")];
      await shell(checkout, `git ls-files -co --exclude-standard | tar -cT - | tar -xC ${cwd}`);
      await shell(cwd, "git init -q; git add -A");
      const env = { ...process.env, PATH: pathWith(tools()) };
      const succeed = async (command, start = []) => {
        const { status, output } = await exec([...start, "sh", "-ec", command], {
          cwd,
          env,
          timeout: 200_000,
        });
        expect({ command, status, output }).toMatchObject({ status: 0 });
        return output;
      };
      // Packing comes first, so it has to install the tools itself.
      await succeed(`${pack}; mv *.tgz ${out}/package.tgz`);
      await succeed(["setup", "lint", "format"].map((name) => `${runner} run ${name}`).join("; "));
      const [demo, test] = samples("README.md", "sh", "Trying the checkout")[0]
        .replaceAll("npm", runner)
        .split("\n");
      expect(await succeed(demo, starts.network())).toContain("root stays gone");
      expect(await succeed(`${test} pages.test`)).toMatch(/^ [1-9]\d* pass\n 0 fail/m);
      contents.push(await shell(out, CONTENTS));
      expect(contents.at(-1)).toContain("dist/index.js");
      expect(contents.at(-1)).toBe(contents[0]);

      const published = [];
      using server = registry(published);
      await Bun.write(join(cwd, ".npmrc"), `registry=${server.url}\n//${server.url.host}/:_authToken=none\n`);
      await succeed(`${runner} publish --registry ${server.url}; rm .npmrc`);
      await Bun.write(join(out, "package.tgz"), published[0]);
      expect(await shell(out, `rm -r package; ${CONTENTS}`)).toBe(contents[0]);
      expect(await shell(cwd, "git diff --name-only; git ls-files -o --directory")).toBe("node_modules/\n");
    },
    600_000,
  );
}
