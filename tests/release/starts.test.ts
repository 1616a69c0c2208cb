// The command's exec passes by Bun's own guard against a thread that starts meanwhile. So this starts it many times, on a busy machine.
import { expect } from "bun:test";
import { exec, rootTest } from "../support/harness.ts";

const STARTS = 3000;
const AT_ONCE = 6;

rootTest(
  `${STARTS} starts, ${AT_ONCE} at a time, all become the command`,
  async () => {
    const outcomes = [];
    let begun = 0;
    const work = async () => {
      while (begun++ < STARTS) {
        const options = begun % 4 ? [] : ["--cap-add", "NET_BIND_SERVICE", "--no-new-privs"];
        const { status, output } = await exec(["bun-privileges", ...options, "5:5", "id", "-u"]);
        outcomes.push(`${status} ${output}`);
      }
    };
    await Promise.all(Array.from({ length: AT_ONCE }, work));
    expect([outcomes.length, ...new Set(outcomes)]).toEqual([STARTS, "0 5\n"]);
  },
  900_000,
);
