// Sees to it that a scope's result opens no file later, when the process has its privilege back.
// It looks at the result itself, and not at what that holds. Call it inside the scope.

import type { ReadStream, WriteStream } from "node:fs";
import { CredentialError, succeeds } from "../../model/errors.js";
import { isThenable } from "./callback.js";

type FileStream = ReadStream | WriteStream;

// Only Bun.inspect tells a path from a descriptor or from memory. A body is indented once, and a header further.
const PATH_BACKED = /^( {2})?FileRef \("/m;
const STREAM_BODY = /^ {2}ReadableStream /m;
const DISTURBED = Symbol.for("nodejs.stream.disturbed");

function opensLater(what: string, cure: string): CredentialError {
  const problem = `${what} would be opened after the scope has ended, and so not as the user.`;
  return new CredentialError("ERR_INVALID_ARGUMENT", `Invalid result: ${problem} ${cure}`);
}

function checkFile(description: string): void {
  if (!PATH_BACKED.test(description)) return;
  throw opensLater(
    "A Bun.file(path)",
    "Read it inside the scope, or open it there with openSync, and use the descriptor.",
  );
}

function checkMessage(message: Request | Response): void {
  const description = Bun.inspect(message);
  checkFile(description);
  if (!STREAM_BODY.test(description) || message.bodyUsed || message.body?.locked) return;
  // A clone either opens a file's stream, or turns it back into the file. A reader would lose a Blob's Content-Type.
  const copy = message.clone();
  if (STREAM_BODY.test(Bun.inspect(copy))) copy.body?.cancel().catch(() => {});
  checkFile(Bun.inspect(message));
}

function openWebStream(stream: ReadableStream): ReadableStream {
  if (stream.locked || Reflect.get(stream, DISTURBED)) return stream;
  // A file's stream opens the file for its first reader.
  stream.getReader().releaseLock();
  // Bun 1.4 now counts a stream of its own as used, and refuses it as a body. There a pipe takes its place.
  return succeeds(() => new Response(stream)) ? stream : stream.pipeThrough(new TransformStream());
}

// These two go by shape, since loading node:fs is slow, and a suite may have replaced it.
const isUnopened = (value: unknown): value is FileStream =>
  isObject(value) && "_construct" in value && "path" in value && Reflect.get(value, "fd") === null;
const isDir = (value: object): boolean => "readSync" in value && value.constructor?.name === "Dir";

const isObject = (value: unknown): value is object => typeof value === "object" && value !== null;

function refuseUnopened(stream: FileStream): void {
  // Even a destroyed stream would open its file first, and perhaps make it or empty it.
  stream._construct = (done) => done();
  if (stream.destroyed) return;
  stream.destroy();
  throw opensLater(
    "The file of a node:fs stream",
    "Open it inside the scope with openSync, and pass that as the stream's fd option.",
  );
}

/** Returns what the scope may hand out, or throws. */
export function checkResult(result: unknown): unknown {
  if (!isObject(result)) return result;
  // By tag, since frameworks replace these globals.
  const tag: unknown = Reflect.get(result, Symbol.toStringTag);
  if (tag === "ReadableStream") return openWebStream(result as ReadableStream);
  if (tag === "Blob" || tag === "File") checkFile(Bun.inspect(result));
  else if (tag === "Response" || tag === "Request") checkMessage(result as Response);
  else if (isUnopened(result)) refuseUnopened(result);
  else if (isDir(result)) throw opensLater("The folder of opendir", "Use readdirSync inside the scope.");
  return result;
}

async function checkAwaited(promise: PromiseLike<unknown>): Promise<unknown> {
  const result = await promise;
  // By now another thread may be opening its file, so the scope has to outlast that.
  if (isUnopened(result) && !result.closed && !result.errored)
    await process.getBuiltinModule("node:events").once(result, "open");
  return checkResult(result);
}

/** The same, for a result that may be a promise. */
export function checkWhenSettled(result: unknown): unknown {
  return isThenable(result) ? checkAwaited(result) : checkResult(result);
}
