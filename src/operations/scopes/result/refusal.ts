// The error for a result that a scope won't hand on.

import { CredentialError } from "../../../model/errors.js";

const CURE =
  "Return plain data, as from readFileSync or readdirSync, or a descriptor from openSync. " +
  'Outside the scope, new Response(Readable.toWeb(createReadStream("", { fd }))) serves a descriptor, and closes it.';

export function refuseResult(kind: string): CredentialError {
  const problem = "It may open a file after the scope has ended, and so not as the user, or leave one open.";
  return new CredentialError("ERR_INVALID_ARGUMENT", `Invalid result: ${kind}. ${problem} ${CURE}`);
}
