// Checks what withFilesystemUser returns. A framework will serve that, so only what is known to be safe passes, at any depth.
// It calls no getter of the result's own. Call it inside the scope.

import type * as Types from "node:util/types";
import { Credentials } from "../../../accounts/credentials.js";
import { quote } from "../../../model/errors.js";
import { describeIfUnsafe, isBlobOrMessage } from "./blobs.js";
import { isFileStream, isUnopened, stopUnopened } from "./file-streams.js";
import { refuseResult } from "./refusal.js";
import { tagOf } from "./tag.js";

/** Hears of each value that another holds. */
type Found = (part: unknown) => void;

/** An instance of a subclass may have private fields, so only these very prototypes count. */
const CONTAINERS: readonly unknown[] = [
  null,
  Object.prototype,
  Array.prototype,
  Map.prototype,
  Set.prototype,
  Credentials.prototype,
];

/** What stat, statfs and readdir give. Two of these have no constructor of their own. */
const FILE_FACTS: readonly unknown[] = ["Stats", "BigIntStats", "StatFs", "BigIntStatFs", "Dirent"];

/** Those of URL, Headers, RegExp and Temporal's values. Found on first use, since making them would slow every start. */
let harmlessPrototypes: readonly unknown[] | undefined;

function findHarmlessPrototypes(): unknown[] {
  // Temporal can be turned off.
  const { Headers, Temporal = {}, URL } = globalThis;
  const temporal = Object.getOwnPropertyNames(Temporal).map((name) => Reflect.get(Temporal, name));
  return [URL, Headers, RegExp, ...temporal].map((type?: { prototype?: unknown }) => type?.prototype);
}

function isHarmlessBuiltIn(value: object): boolean {
  harmlessPrototypes ??= findHarmlessPrototypes();
  return harmlessPrototypes.includes(Object.getPrototypeOf(value));
}

const isPrimitive = (value: unknown): boolean => Object(value) !== value;

function nameUnknown(value: object): string {
  const name = tagOf(value) ?? Object.getPrototypeOf(value).constructor?.name;
  return `an object of class ${quote(name ?? "")}, which withFilesystemUser doesn't know to be safe`;
}

/** Returns what kind of thing `value` is, if it has to be refused. */
function lookAt(value: object, found: Found, types: typeof Types): string | undefined {
  const { isAnyArrayBuffer, isDate, isMap, isProxy, isSet } = types;
  if (typeof value === "function") return "a function";
  if (isProxy(value)) return "a Proxy";
  if (ArrayBuffer.isView(value) || isAnyArrayBuffer(value) || isDate(value)) return undefined;
  if (value instanceof Error) return lookAtError(value, found);
  if (CONTAINERS.includes(Object.getPrototypeOf(value)) || FILE_FACTS.includes(tagOf(value))) {
    if (isMap(value)) for (const part of Map.prototype.entries.call(value)) part.forEach(found);
    if (isSet(value)) Set.prototype.forEach.call(value, found);
    return lookAtProperties(value, found);
  }
  if (isBlobOrMessage(value)) return describeIfUnsafe(value) ?? lookAtProperties(value, found);
  if (isHarmlessBuiltIn(value)) return lookAtProperties(value, found);
  if (isUnopened(value)) return stopUnopened(value);
  return isFileStream(value) && typeof value.fd === "number" ? undefined : nameUnknown(value);
}

function lookAtProperties(value: object, found: Found): string | undefined {
  let getter: string | undefined;
  for (const key of Reflect.ownKeys(value)) {
    const property = Object.getOwnPropertyDescriptor(value, key);
    if (property?.get) getter ??= `the getter ${quote(String(key))}`;
    else found(property?.value);
  }
  return getter;
}

/** Some errors of node:fs have getters and methods of their own, so only an error's data counts, such as its `cause`. */
function lookAtError(error: Error, found: Found): undefined {
  lookAtProperties(error, (part) => typeof part === "function" || found(part));
}

/** Returns `result`, or throws. */
export function checkEveryPart(result: unknown): unknown {
  if (isPrimitive(result)) return result;
  // A Set's loop also visits what is added meanwhile, and each only once. That takes care of depth and of cycles.
  const objects = new Set([result as object]);
  const found = (part: unknown): void => {
    if (!isPrimitive(part)) objects.add(part as object);
  };
  const types = process.getBuiltinModule("node:util/types");
  let refused: string | undefined;
  // It goes on after the first refusal, so that every unopened stream is stopped.
  for (const value of objects) {
    const kind = lookAt(value, found, types);
    refused ??= kind;
  }
  if (refused) throw refuseResult(refused);
  return result;
}
