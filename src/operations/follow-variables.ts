// Makes Bun.spawn and node:os follow variables that have been set since start-up. Bun has no supported way to do that.

import type { UserInfo } from "node:os";
import { orUndefined } from "../model/errors.js";
import { slot } from "../model/slot.js";
import { system } from "../system/index.js";
import { libcValue, type Variables } from "./environment.js";
import { patch, publishPatches, SPAWNS } from "./patch.js";

/** The variables that children get from libc's copy. Nothing is patched until there is one. */
const followed = slot("followed variables", () => new Set<string>());

/** A few variables, such as TZ, read as undefined when they are empty. */
const LIST_VARIABLES =
  'JSON.stringify(Object.keys(process.env).map((name) => [name, process.env[name] ?? ""]))';
/** What Bun reads in the place of bytes that aren't UTF-8. An `env` can't carry those bytes. */
const REPLACEMENT_CHARACTER = "\ufffd";

let known: { readonly ours: string; readonly buns: Variables | undefined } | undefined;

/** A new realm starts with just what Bun gives a child. There is none under `bun compile` or --disallow-code-generation-from-strings. */
function fromRealm(): Variables | undefined {
  // `bun compile` warns of any code that names the class directly.
  const text = orUndefined(() =>
    new (Reflect.get(globalThis, "ShadowRealm") as typeof ShadowRealm)().evaluate(LIST_VARIABLES),
  );
  return typeof text === "string" ? Object.fromEntries(JSON.parse(text)) : undefined;
}

/** `process.env` without the followed variables. Undefined if one of the rest was set at run time, which libc's copy doesn't follow. */
function fromProcess(): Variables | undefined {
  const { get } = system().environment();
  const names = Object.keys(process.env).filter((name) => !followed().has(name));
  const entries = names.map((name) => [name, process.env[name] ?? ""] as const);
  return entries.every(([name, value]) => get(name) === value) ? Object.fromEntries(entries) : undefined;
}

/**
 * What Bun gives a child that has no `env`: the variables from start-up, and those from .env files. Undefined if that can't be told.
 * Bun lets a few assignments to `process.env` through, such as HTTP_PROXY, so after any change it is asked again.
 */
function defaultVariables(): Variables | undefined {
  const ours = JSON.stringify(process.env, Object.getOwnPropertyNames(process.env));
  if (known?.ours !== ours) known = { ours, buns: fromRealm() ?? fromProcess() };
  return known.buns;
}

/** Bun's default with the followed variables changed. Undefined if none has changed, or if the rest can't be passed on exactly. */
function childVariables(): Variables | undefined {
  const defaults = defaultVariables();
  if (!defaults) return undefined;
  const changed = [...followed()].filter((name) => libcValue(name) !== (defaults[name] ?? ""));
  const rest = Object.entries(defaults).filter(([name]) => !changed.includes(name));
  if (changed.length === 0 || rest.join().includes(REPLACEMENT_CHARACTER)) return undefined;
  return Object.fromEntries([...rest, ...changed.map((name) => [name, libcValue(name) || undefined])]);
}

// Both forms: (command, options) and ({ cmd, ... }).
function withDefaultEnv(args: unknown[]): unknown[] {
  const at = Array.isArray(args[0]) ? 1 : 0;
  const options = args[at] ?? (at ? {} : undefined);
  if (Object(options) !== options || Reflect.get(options as object, "env")) return args;
  const env = childVariables();
  if (!env) return args;
  // A copy would lose inherited properties and getters.
  const get = (_: object, key: PropertyKey): unknown =>
    key === "env" ? env : Reflect.get(options as object, key);
  return Object.assign([...args], { [at]: new Proxy({}, { get }) });
}

/** Bun 1.4 takes the name and the home from the variables at start-up. */
function withOwnHome(info: UserInfo<string>): UserInfo<string> {
  const home = libcValue("HOME");
  const isStale = home && info?.uid && info.homedir !== home && info.homedir === defaultVariables()?.["HOME"];
  return isStale ? { ...info, homedir: home, username: libcValue("USER") || info.username } : info;
}

/** From now on, os.homedir() and os.userInfo() follow HOME, and a child of Bun.spawn with no `env` follows `names`. */
export function followVariables(names: readonly string[]): void {
  const isPatched = followed().size > 0;
  for (const name of names) followed().add(name);
  if (isPatched) return;
  for (const name of SPAWNS) patch(Bun, name, (original, args) => original(...withDefaultEnv(args)));
  const os = process.getBuiltinModule("node:os");
  patch(os, "homedir", (original) => libcValue("HOME") || original());
  patch<typeof os, UserInfo<string>>(os, "userInfo", (original, args) => withOwnHome(original(...args)));
  publishPatches();
}
