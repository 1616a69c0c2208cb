// docs/examples/file-server.ts, and the samples of scopes.md and of the refusal that serve a descriptor.
import { expect } from "bun:test";
import { chmodSync, chownSync } from "node:fs";
import { join } from "node:path";
import { sendMixed, usageOf, withFileServer } from "../../support/file-server.ts";
import { rootTest, run } from "../../support/harness.ts";
import { states } from "../../support/proc.ts";
import { read, samples } from "../../support/samples.ts";
import { eventually } from "../../support/serving.ts";
import { folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

rootTest("the file server gives each user the right answer, and leaks no descriptor", () =>
  withFileServer(async (pid, requests) => {
    const { files } = usageOf(pid);
    expect(await sendMixed(requests, requests.length * 5)).toEqual([]);
    await eventually(() => expect(usageOf(pid).files).toBe(files));
    expect(states(pid)).toMatchObject([{ uid: [0, 0, 0, 65534], gid: [0, 0, 0, 65534], groups: [] }]);
  }),
);

const [SAMPLE] = samples("docs/scopes.md", "ts", "One request");

rootTest(
  "the sample for one request serves the user's file, closes it, and leaves root's files closed",
  async () => {
    const cwd = folder({ "home/app/report.pdf": "report", secret: "", "sample.ts": SAMPLE });
    chownSync(join(cwd, "home/app/report.pdf"), 2000, 2000);
    for (const name of ["home/app/report.pdf", "secret"]) chmodSync(join(cwd, name), 0o640);
    const body = async (_, witness, cwd) => {
      await import(`${cwd}/sample.ts`);
      const answers = new Set();
      for (const method of Array(20).fill(["GET", "HEAD"]).flat())
        answers.add(await (await fetch("http://127.0.0.1:3000/", { method })).text());
      const isOpen = () =>
        `${Bun.spawnSync(["ls", "-l", `/proc/${process.pid}/fd`]).stdout}`.includes("report.pdf");
      for (let tries = 0; tries < 200 && isOpen(); tries++) await Bun.sleep(25);
      return [[...answers], isOpen(), (await witness.attempt(() => Bun.file("secret").text())).code];
    };
    const start = [
      ...starts.accounts(),
      ...starts.network(),
      ...starts.inside("-m", "mount --bind home /home"),
    ];
    expect(await run([...start, ...starts.extraGroups], body, cwd, { cwd })).toEqual([
      ["report", ""],
      false,
      "EACCES",
    ]);
  },
);

rootTest("the refusal and the changelog show that sample's way to serve a descriptor", async () => {
  const { message } = await run(starts.root, (library, witness) =>
    witness.attempt(() => library.withFilesystemUser("5:5", () => Bun.file("/"))),
  );
  const [form] = /Readable\.toWeb\(.*?\)\)/.exec(SAMPLE);
  for (const text of [message, read("CHANGELOG.md")]) expect(text).toContain(`new Response(${form})`);
});
