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

/** What goes in front of a command, in the recipe that drops first. */
export const DROP_FIRST = ["bun", "--no-env-file", "--config=/dev/null", "drop.ts"];

/** The ENTRYPOINT and CMD of the Dockerfile that a file holds. */
export const entrypointIn = (path) =>
  read(path)
    .match(/(?<=^(ENTRYPOINT|CMD) ).*/gm)
    .map((list) => JSON.parse(list));

/** Writes key.pem and cert.pem, which everyone can read. */
export function issueCertificate(cwd, name) {
  const script = `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} \
    -keyout key.pem -out cert.pem; chmod 644 *.pem`;
  return exec(["sh", "-ec", script], { cwd });
}

/** A sample, with its keys in the folder given. */
export const withKeys = (code, keys) => code.replaceAll("/etc/app/", `${keys}/`);
