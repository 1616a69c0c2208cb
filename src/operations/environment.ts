// Sets environment variables in both places: children read `process.env`, and new Workers read libc's copy.
import { system } from "../system/index.js";

export type Variables = Readonly<Record<string, string | undefined>>;

/** An undefined value unsets the variable. */
export function setEnvironment(variables: Variables): void {
  for (const [name, value] of Object.entries(variables)) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
    // Empty rather than unset, or a Worker would fall back on the value from start-up.
    if (value !== undefined || system().environment().get(name))
      system()
        .environment()
        .set(name, value ?? "");
  }
}
