// The walk behind chownTree. It is no member of a `System`, so that a bundler can leave it out of a server that only drops.

import { system } from "./index.js";
import { chownTree } from "./linux/chown/index.js";
import type { ChownOutcome, ChownRequest } from "./system.js";

export function walkAndChown(request: ChownRequest): ChownOutcome {
  system().require("chownTree");
  return chownTree(request);
}
