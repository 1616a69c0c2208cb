// The docs' server samples where there is nothing to drop.
import { expect } from "bun:test";
import { FLAGS, launch, line } from "../../support/command.ts";
import { runExample } from "../../support/file-server.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { listens, onLaptop, PLATFORMS } from "../../support/laptop.ts";
import { samples } from "../../support/samples.ts";
import { folder, stage } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const DARWIN = 'Object.defineProperty(process, "platform", { value: "darwin" });';

for (const page of ["README.md", "docs/servers.md", "docs/errors.md"]) {
  for (const [at, code] of samples(page).entries()) {
    for (const platform of PLATFORMS) {
      rootTest(`sample ${at + 1} of ${page} runs for an ordinary user on ${platform}`, async () => {
        expect(code).toContain("isPrivileged()");
        const stdout = listens(code) ? expect.stringMatching(/^hello.*\nUid: 1000 /m) : "";
        expect(await onLaptop(platform, folder(), code)).toMatchObject({ stdout, stderr: "", status: 0 });
      });
    }
  }
}

rootTest("on another system, the command runs for an ordinary user and stops for root", async () => {
  const by = ["bun", ...FLAGS, "--preload", "./darwin.ts", stage("bun-privileges")];
  const options = { by, cwd: folder({ "darwin.ts": DARWIN }) };
  const args = ["--cap-add", "NET_BIND_SERVICE", "app", "id", "-u"];
  expect(await launch(args, { ...options, start: starts.user() })).toMatchObject({
    stdout: "1000\n",
    stderr: line("runs as uid 1000"),
  });
  expect(await launch(args, options)).toMatchObject({
    status: 125,
    stdout: "",
    stderr: line("not darwin on \\w+\\.(?! )"),
  });
});

rootTest("on another system root stops, and the error names the guard", async () => {
  const cwd = folder({ "main.ts": DARWIN + samples("README.md")[0] });
  expect(await exec([...starts.network(), "bun", "main.ts"], { cwd })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/not darwin.*`if \(isPrivileged\(\)\)`/),
  });
});

for (const prelude of ["", DARWIN]) {
  rootTest(`the file server runs for an ordinary user ${prelude}`, async () => {
    const options = { start: starts.user(), stderr: "ignore", change: (source) => prelude + source };
    await runExample(folder({ file: "text" }), ["app"], options, async (_, url, [token]) => {
      const response = await fetch(`${url}file`, { headers: { authorization: `Bearer ${token}` } });
      expect(await response.text()).toBe("text");
    });
  });
}
