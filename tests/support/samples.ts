// The code samples in the docs.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { checkout } from "./stage.ts";

export const read = (path) => readFileSync(join(checkout, path), "utf8");

/** A page's samples in one language, from `heading` on. */
export function samples(page, language = "ts", heading = "") {
  const text = read(page).slice(heading && read(page).indexOf(`# ${heading}\n`));
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"))].map(([, code]) => code);
}
