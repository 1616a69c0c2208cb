// The code samples in the docs.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { exec } from "./harness.ts";
import { checkout } from "./stage.ts";

export const read = (path) => readFileSync(join(checkout, path), "utf8");

/** A page's samples in one language, from `heading` on. */
export function samples(page, language = "ts", heading = "") {
  const text = read(page).slice(heading && read(page).indexOf(`# ${heading}\n`));
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"))].map(([, code]) => code);
}

/** The ENTRYPOINT and CMD in a text. */
export const entrypointIn = (text) =>
  text
    .replaceAll("\\\n", "")
    .match(/(?<=^(ENTRYPOINT|CMD) ).*/gm)
    .map((list) => JSON.parse(list));

/** The container example's ENTRYPOINT, by `command`, and with its account "bun" by the IDs that the image gives it. */
export const containerEntry = (command = "bun-privileges") =>
  entrypointIn(read("docs/examples/container/Dockerfile"))[0].with(0, command).with(-1, "1000:1000");

/** Writes key.pem and cert.pem, which everyone can read. */
export function issueCertificate(cwd, name) {
  const script = `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} \
    -keyout key.pem -out cert.pem; chmod 644 *.pem`;
  return exec(["sh", "-ec", script], { cwd });
}

/** A sample, with its keys in the folder given. */
export const withKeys = (code, keys) => code.replaceAll("/etc/app/", `${keys}/`);
