// bun:test, found at run time so that Node can import the test helpers.

import type * as BunTest from "bun:test";

/** Undefined under Node. */
export const runnerModule = process.getBuiltinModule("bun:test");

// Taken now, before the preload replaces `afterAll`, or a suite mocks any of them.
export const { afterAll, beforeAll, beforeEach, mock, onTestFinished } = (runnerModule ??
  {}) as typeof BunTest;
