// Copies of the drop.ts that the docs once had are in use. They keep working, also with the flags that security.md adds.
import { expect } from "bun:test";
import { FLAGS, launch, STATUS, stateAfter } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { read } from "../../support/samples.ts";
import { APP, answers, HEIR, serving } from "../../support/serving.ts";
import { apart, folder } from "../../support/stage.ts";
import * as starts from "../../support/starts.ts";

const app = () =>
  folder({
    "drop.ts": read("tests/fixtures/drop.ts"),
    "server.js": 'Bun.serve({ port: 80, fetch: () => new Response("hello") });',
    "package.json": '{ "scripts": { "start": "exec bun server.js" } }',
    ".env": "",
  });

for (const flags of [FLAGS.slice(0, 2), FLAGS]) {
  const by = ["bun", ...flags, "drop.ts"];

  rootTest(`${by.join(" ")} gives the user, with the capability if root had it`, async () => {
    const cwd = app();
    expect(await stateAfter([], { cwd, by })).toMatchObject({ ...APP, ...HEIR });
    expect(await stateAfter([], { cwd, by, start: starts.only("setuid", "setgid") })).toMatchObject(APP);
    const show = ["sh", "-c", "echo $(id -u) $USER $LOGNAME $HOME; exit 7"];
    expect(await launch(show, { cwd, by })).toMatchObject({ output: "2000 app app /home/app\n", status: 7 });
    expect((await launch(show, { cwd, by, start: starts.user(7) })).output).toBe("7 root root /root\n");
  });

  rootTest(`${by.join(" ")} starts a server on port 80`, () =>
    serving({ cwd: app() }, [...by, "bun", "run", "start"], (pid, ask) =>
      answers(pid, ask, { ...APP, ...HEIR }),
    ),
  );
}

rootTest("it stops if the drop fails", async () => {
  const options = { cwd: app(), by: ["bun", ...FLAGS, "drop.ts"], start: starts.without("setuid") };
  expect(await launch(STATUS, options)).toMatchObject({ status: 1, stdout: "" });
});

rootTest("bundled, it works in a folder that lacks the package", async () => {
  const cwd = apart("output");
  await exec(["bun", "build", "drop.ts", "--target=bun", `--outfile=${cwd}/drop.js`], { cwd: app() });
  expect(await stateAfter([], { cwd, by: ["bun", ...FLAGS, "drop.js"] })).toMatchObject({ ...APP, ...HEIR });
});
