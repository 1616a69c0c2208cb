// A thread that neither finishes its calls nor ends. This takes the whole minute that a slow thread is given.
import { expect } from "bun:test";
import { rootTest, run } from "../support/harness.ts";
import * as starts from "../support/starts.ts";

rootTest(
  "a thread that is stuck in the handler fails the call, and does no harm when it goes on",
  async () => {
    const body = (library, witness) => {
      const native = witness.native();
      native.stuckInSetfsgid();
      const error = witness.attempt(() => library.setFsGid(5));
      Bun.gc(true);
      const canaries = Array.from({ length: 5000 }, (_, at) => new Uint8Array(500 + (at % 1500)));
      witness.syscall("close", native.listener());
      Bun.sleepSync(100);
      const isIntact = canaries.every((bytes) => bytes.every((byte) => byte === 0));
      return { error, isIntact, next: library.setFsUid(5) && witness.states() };
    };
    expect(await run(starts.root, body, null, { timeout: 100_000 })).toMatchObject({
      error: {
        code: "ERR_VERIFICATION_FAILED",
        message: expect.stringContaining("middle of its calls"),
        rolledBack: false,
      },
      isIntact: true,
      next: [{ uid: [0, 0, 0, 5] }],
    });
  },
  120_000,
);
