import * as library from "bun-privileges";
import * as witness from "./witness.ts";

self.onmessage = async ({ data: [source, argument] }) => {
  postMessage(await new Function(`return ${source}`)()(library, witness, argument));
};
