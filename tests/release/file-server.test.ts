// The example file server under 100,000 mixed requests, on the oldest Bun and on this one. Needs PLATFORMS.
import { expect } from "bun:test";
import { sendMixed, usageOf, withFileServer } from "../support/file-server.ts";
import { rootTest } from "../support/harness.ts";
import { eventually } from "../support/serving.ts";

const [ROUNDS, PER_ROUND] = [10, 10_000];
/** From the second round to the last. Each figure may or may not follow a garbage collection, so the lowest of three count. */
const MOST_GROWTH_MB = 20;

for (const [name, bun] of [
  ["Bun 1.4.0", `${process.env.PLATFORMS}/floor/bun`],
  [`Bun ${Bun.version}`, "bun"],
]) {
  const soak = async (pid, requests) => {
    const before = usageOf(pid);
    const [wrong, memory] = [[], []];
    for (let round = 0; round < ROUNDS; round++) {
      wrong.push(...(await sendMixed(requests, PER_ROUND)));
      memory.push(usageOf(pid).now);
    }
    await eventually(() => expect(usageOf(pid).files).toBe(before.files));
    console.log(name, JSON.stringify({ wrong: wrong.length, before, after: usageOf(pid), memory }));
    expect(wrong).toEqual([]);
    expect(Math.min(...memory.slice(-3)) - Math.min(...memory.slice(1, 4))).toBeLessThan(MOST_GROWTH_MB);
  };
  rootTest(
    `on ${name}, it gives no wrong answer, and leaks nothing`,
    () => withFileServer(soak, bun),
    900_000,
  );
}
