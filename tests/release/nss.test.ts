import { expect } from "bun:test";
import { bare, rootTest, run } from "../support/harness.ts";
import { folder } from "../support/stage.ts";
import * as starts from "../support/starts.ts";

rootTest("an account that only libnss-extrausers knows", async () => {
  const extra = folder({
    passwd: "remote:x:5000:5000::/srv:/bin/sh\n",
    group: "remote:x:5000:\nteam:x:5001:remote\n",
  });
  const start = (sources) => [
    ...starts.accounts({ nsswitch: `passwd: ${sources}\ngroup: ${sources}\n` }),
    ...starts.inside("-m", `mount --bind ${extra} /var/lib/extrausers`),
  ];
  const body = (library, witness) => [
    witness.attempt(() => library.dropPrivileges("remote")).code,
    witness.states(),
  ];
  expect(await run(start("files extrausers"), body)).toMatchObject(["ok", [bare(5000, 5000, [5000, 5001])]]);
  expect((await run(start("files"), body))[0]).toBe("ERR_UNKNOWN_USER");
});
