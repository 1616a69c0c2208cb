// Finds the system for the test helpers by the libc that opens, since a suite may mock `process.platform`.

import { unsupported } from "../model/errors.js";
import { freeBsdTestSupport } from "./freebsd/test-support.js";
import { useSystem } from "./index.js";
import { linuxTestSupport } from "./linux/test-support.js";
import type { TestSupport } from "./test-seam.js";

function detect(): TestSupport | undefined {
  if (!["x64", "arm64"].includes(process.config.variables.target_arch)) return undefined;
  const candidates: Record<string, TestSupport> = { linux: linuxTestSupport, freebsd: freeBsdTestSupport };
  const claimed = candidates[process.platform];
  // Without the JIT no libc opens, and the claim is all there is.
  return [claimed, ...Object.values(candidates)].find((each) => each?.isPresent()) ?? claimed;
}

/** Undefined on any other system. */
export const testSupport: TestSupport | undefined = detect();
useSystem(testSupport?.system);

/** For code that runs only once privilege has been found. */
export function support(): TestSupport {
  if (!testSupport) throw unsupported("The test helpers need Linux or FreeBSD.");
  return testSupport;
}
