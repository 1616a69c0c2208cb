// Tells which objects may open their file late: after the scope, when the process has its privilege back.
// All goes by tag or by shape, since frameworks replace these globals, and a suite may have replaced node:fs.

import type { ReadStream, WriteStream } from "node:fs";
import { CredentialError } from "../../../model/errors.js";

type StreamState = { readonly constructed?: boolean };
type FileStream = (ReadStream | WriteStream) & {
  readonly fd: unknown;
  readonly _readableState?: StreamState;
  readonly _writableState?: StreamState;
};

// Only Bun.inspect tells a file from memory. It shows a Request's or Response's body last, indented once.
const IN_MEMORY = /^(Blob|File) \(/;
const BUNS_OWN_MESSAGE = /^(Response|Request|BunRequest) \(/;
/** The lines that are indented once, and are neither a field nor the end of one. A file's name can add such a line, but hide none. */
const BODY_LINES = /(?<=^ {2})(?![ }]|[a-z]\w*: ).*/gm;

const CURE =
  "Return plain data, as from readFileSync or readdirSync, or a descriptor from openSync. " +
  'Outside the scope, new Response(Readable.toWeb(createReadStream("", { fd }))) serves a descriptor, and closes it.';

export function refuseResult(kind: string): CredentialError {
  const problem = "It may open a file after the scope has ended, and so not as the user, or leave one open.";
  return new CredentialError("ERR_INVALID_ARGUMENT", `Invalid result: ${kind}. ${problem} ${CURE}`);
}

/** It asks first, since a Proxy may throw on a key that it doesn't know. */
export const tagOf = (value: object): unknown =>
  Symbol.toStringTag in value ? value[Symbol.toStringTag] : undefined;

/** Whether it is a Blob, or a message that may have one as its body. */
export const isBlobOrMessage = (value: object): boolean =>
  ["Blob", "File", "Request", "BunRequest", "Response"].includes(tagOf(value) as string);

const bodyLinesOf = (description: string): string[] => description.match(BODY_LINES) ?? [];

function hasSafeBody(message: Request | Response, description: string): boolean {
  const lines = bodyLinesOf(description);
  if (lines.length > 0 && lines.every((line) => IN_MEMORY.test(line))) return true;
  if (!BUNS_OWN_MESSAGE.test(description)) return false;
  if (tagOf(message) !== "Response") return lines.length === 0;
  // This one's body comes from a socket, by fetch. HTMLRewriter keeps that URL, though its handlers run after the scope.
  if (/^https?:/.test(message.url)) return true;
  if (lines.length > 0) return false;
  // A body that HTMLRewriter has yet to make looks like none, until a clone shows its stream. Cloning no body changes nothing.
  return message.bodyUsed || bodyLinesOf(Bun.inspect(message.clone())).length === 0;
}

/** Names a Blob, Request or Response for a refusal, unless it is seen to be safe. Bun never closes the descriptor of a Bun.file(fd). */
export function nameUnseen(value: object): string | undefined {
  const tag = tagOf(value);
  // A framework's own inspect method shows nothing of the body, and calling it may change the object.
  const description = Bun.inspect.custom in value ? "" : Bun.inspect(value);
  if (tag === "Blob" || tag === "File")
    return IN_MEMORY.test(description)
      ? undefined
      : "a Blob that isn't in memory, such as Bun.file(path) or Bun.file(fd)";
  if (hasSafeBody(value as Response, description)) return undefined;
  return `a ${tag} whose body is a stream, a Bun.file(path) or a Bun.file(fd), or is hidden by a framework`;
}

export const isFileStream = (value: object): value is FileStream =>
  "_construct" in value && "autoClose" in value;

/** Whether it is a node:fs stream that has yet to open its file. A child's stdin has no path, and one that has closed was constructed. */
export function isUnopened(value: object): value is FileStream {
  if (!isFileStream(value) || value.fd !== null || value.path === undefined) return false;
  return !(value._readableState ?? value._writableState)?.constructed;
}

/** Keeps an unopened stream from ever opening its file, and names it for the refusal. */
export function stopUnopened(stream: FileStream): string {
  // Even a destroyed stream would open its file first, and perhaps make it or empty it.
  stream._construct = (done) => done();
  stream.destroy();
  return "a node:fs stream that has no descriptor yet";
}
