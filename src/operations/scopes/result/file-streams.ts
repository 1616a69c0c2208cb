// Finds the node:fs streams that would open their file after the scope, and stops them.
// It goes by shape, since a suite may have replaced node:fs.

import type { ReadStream, WriteStream } from "node:fs";

type StreamState = { readonly constructed?: boolean };
type FileStream = (ReadStream | WriteStream) & {
  readonly fd: unknown;
  readonly _readableState?: StreamState;
  readonly _writableState?: StreamState;
};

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
