import { checked, cString, libc } from "./libc.js";

export type Variables = Readonly<Record<string, string | undefined>>;

/** Sets or unsets variables in both places: children read `process.env`, and new Workers read libc's copy. */
export function setEnvironment(variables: Variables): void {
  for (const name in variables) {
    const value = variables[name];
    if (value === undefined && process.env[name] === undefined) continue;
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
    // Empty rather than unset, or a Worker would fall back on the value from start-up.
    checked("setenv", libc().setenv(cString(name), cString(value ?? ""), 1));
  }
}
