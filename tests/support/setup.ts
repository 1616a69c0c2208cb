import { afterAll } from "bun:test";
import { removeStage } from "./stage.ts";

// The release checks leave many copies of Bun and of the project, which can outlast the default time limit.
afterAll(removeStage, 300_000);
