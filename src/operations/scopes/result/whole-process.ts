// Checks what withUser and withoutPrivileges return. They are for start-up code, which returns connections and children.
// So this refuses only the kinds that are known to open a file late, and looks at the result alone. Call it inside the scope.

import { isThenable } from "../callback.js";
import { describeIfUnsafe, isBlobOrMessage } from "./blobs.js";
import { isUnopened, stopUnopened } from "./file-streams.js";
import { refuseResult } from "./refusal.js";
import { tagOf } from "./tag.js";

/** Nothing tells a file's web stream from any other, without opening it. */
const WEB_STREAMS: readonly unknown[] = ["ReadableStream", "WritableStream", "TransformStream"];

const isObject = (value: unknown): value is object => typeof value === "object" && value !== null;

function nameLateFile(result: object): string | undefined {
  if (isBlobOrMessage(result)) return describeIfUnsafe(result);
  if (WEB_STREAMS.includes(tagOf(result))) return `a ${tagOf(result)}`;
  if ("readSync" in result && result.constructor?.name === "Dir") return "the Dir of opendir";
  return isUnopened(result) ? stopUnopened(result) : undefined;
}

function check(result: unknown): unknown {
  const kind = isObject(result) && nameLateFile(result);
  if (kind) throw refuseResult(kind);
  return result;
}

async function checkAwaited(promise: PromiseLike<unknown>): Promise<unknown> {
  const result = await promise;
  // By now another thread may be opening its file, so the scope has to outlast that.
  if (isObject(result) && isUnopened(result))
    await process.getBuiltinModule("node:events").once(result, "open");
  return check(result);
}

/** Returns `result`, which may be a promise, or throws. */
export function checkWhenSettled(result: unknown): unknown {
  return isThenable(result) ? checkAwaited(result) : check(result);
}
