// Tells whether a Blob, Request or Response is seen to be safe: its contents are in memory, or come from fetch over HTTP.
// One on a path would open its file after the scope, and Bun never closes the descriptor of a Bun.file(fd).

import { tagOf } from "./tag.js";

// Only Bun.inspect tells a file from memory. It shows a Request's or Response's body last, indented once.
const IN_MEMORY = /^(Blob|File) \(/;
const BUNS_OWN_MESSAGE = /^(Response|Request|BunRequest) \(/;
/** The lines that are indented once, and are neither a field nor the end of one. A file's name can add such a line, but hide none. */
const BODY_LINES = /(?<=^ {2})(?![ }]|[a-z]\w*: ).*/gm;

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

/** Describes a Blob, Request or Response for a refusal. Undefined if it is seen to be safe. */
export function describeIfUnsafe(value: object): string | undefined {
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
