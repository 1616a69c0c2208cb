import { afterAll } from "bun:test";
import { removeStage } from "./stage.ts";

afterAll(removeStage);
