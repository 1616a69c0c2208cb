// Names and paths as Latin-1 strings, which keep any bytes, where UTF-8 would lose those that aren't valid.

export const toLatin1 = (text: string): string => Buffer.from(text).toString("latin1");
export const toUtf8 = (name: string): string => Buffer.from(name, "latin1").toString();
export const toCName = (name: string): Uint8Array => Buffer.from(`${name}\0`, "latin1");
