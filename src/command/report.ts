// What the command says, and how it ends if it doesn't become COMMAND.

const { closeSync } = process.getBuiltinModule("node:fs");

// The numbers are those that env(1) uses, but two cases differ. A path that leads through a file, or into a loop of links,
// is NOT_FOUND here. A script whose interpreter is missing is CANNOT_RUN.
const OWN_FAILURE = 125;
export const CANNOT_RUN = 126;
export const NOT_FOUND = 127;

const STDERR = 2;

export const sentences = (...parts: (string | false)[]): string => parts.filter(Boolean).join(" ");

export function say(message: string): void {
  console.warn(`bun-privileges: ${message}`);
}

export function exit(status: number): never {
  // On its way out, Bun 1.4.0 would report a harmless "Internal error" about --tsconfig-override.
  closeSync(STDERR);
  process.exit(status);
}

export function stop(message: string, status = OWN_FAILURE): never {
  say(message);
  exit(status);
}
