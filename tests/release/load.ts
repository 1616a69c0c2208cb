// Many transitions beside allocating Workers and asynchronous I/O. Run as root: bun tests/release/load.ts
import assert from "node:assert/strict";
import { join } from "node:path";
import * as library from "bun-privileges";
import * as witness from "../support/witness.ts";

const SCALE = Number(process.env.SCALE ?? 1);
const WARM_UP = 0.2;
const identity = library.resolveIdentity("5:6");

// A hung main thread can't time itself out, so a Worker ends the process when the count stands still.
const progress = new Int32Array(new SharedArrayBuffer(4));
await (await witness.worker())((_, __, progress) => {
  let last = -1;
  setInterval(() => {
    if (last === progress[0]) process.kill(process.pid, "SIGKILL");
    last = progress[0];
  }, 30_000);
}, progress);

function expectEveryThread(expected) {
  // A thread that is ending keeps its old identity for a moment.
  for (let tries = 0; tries < 50 && witness.states().length > 1; tries++) Bun.sleepSync(2);
  assert.deepEqual(witness.states(), [expected]);
}

// The Workers' garbage alone drifts by nearly as much as the limit, so every heap is collected first.
async function takeSample() {
  for (const call of workers) {
    await call(() => {
      globalThis.resting = true;
      globalThis.junk = undefined;
      Bun.gc(true);
    });
  }
  Bun.gc(true);
  const sample = { megabytes: process.memoryUsage.rss() / 1e6, descriptors: witness.descriptors() };
  for (const call of workers) await call(() => (globalThis.resting = false));
  return sample;
}

async function soak(name, count, step) {
  const total = count * SCALE;
  const start = witness.caller();
  const began = performance.now();
  const samples = [];
  for (let done = 0; done < total; done++) {
    step(done, done % 500 === 0 ? (changes) => expectEveryThread({ ...start, ...changes }) : () => {});
    progress[0]++;
    if (done % 20 === 0) await new Promise(setImmediate);
    if (done % (total / 100) !== 0 || done < total * WARM_UP) continue;
    samples.push(await takeSample());
  }
  expectEveryThread(start);
  // The allocator's free pages and the readers' descriptors come and go, so compare the low points.
  const low = (part, key) => Math.min(...part.map((sample) => sample[key]));
  const growth = (key) => low(samples.slice(-20), key) - low(samples.slice(0, 20), key);
  const seconds = ((performance.now() - began) / 1000).toFixed(0);
  console.log(
    `${total} ${name} in ${seconds} s: ${growth("megabytes").toFixed(1)} MB, ${growth("descriptors")} descriptors of growth`,
  );
  assert.ok(growth("megabytes") < 10 && growth("descriptors") <= 0, JSON.stringify(samples));
}

async function dropUnderTraffic() {
  const server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: () => {
      if (++progress[0] === dropAt) library.dropPrivileges("5:6", { noNewPrivs: true });
      return new Response(`${process.getuid()}`);
    },
  });
  const dropAt = progress[0] + 10_000;
  const client = Bun.spawn([process.execPath, join(import.meta.dir, "traffic.ts"), server.url.href, "20000"]);
  const answers = await client.stdout.json();
  console.log("answers by uid, with a drop in the middle:", answers);
  assert.deepEqual(answers, { 0: 9_999, 5: 10_001 });
}

const workers = await witness.busy();
await soak("scope round trips", 200_000, (_, expect) =>
  library.withUser(identity, () => expect({ uid: [5, 5, 0, 5], gid: [6, 6, 0, 6], groups: [6], eff: "0" })),
);
await soak("every-thread rounds", 100_000, (done, expect) => {
  const gid = done % 2 ? 0 : 7;
  library.setFsGid(gid);
  expect({ gid: [0, 0, 0, gid] });
});
await soak("withFilesystemUser round trips", 200_000, (_, expect) => {
  library.withFilesystemUser(identity, () => {});
  expect({});
});
await dropUnderTraffic();
process.exit(0);
