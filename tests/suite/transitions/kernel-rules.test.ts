// The library's model of the kernel's rules, against the kernel.
import { rootTest } from "../../support/harness.ts";
import { checkModel } from "../../support/model.ts";
import * as starts from "../../support/starts.ts";

rootTest("random transitions follow the rules of setresuid(2)", () => checkModel(starts.root), 600_000);
