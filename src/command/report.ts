// What the command says, and how it ends if it doesn't become COMMAND.

const { closeSync } = process.getBuiltinModule("node:fs");

/** The statuses are those of env(1) and `docker run`. */
const OWN_FAILURE = 125;
export const CANNOT_RUN = 126;
export const NOT_FOUND = 127;

const STDERR = 2;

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
