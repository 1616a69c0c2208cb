// Reads the command line, and the variables that steer the command.

import { type Capability, isCapability } from "../model/capabilities.js";
import { quote } from "../model/errors.js";
import { variable } from "./given.js";
import { exit, stop } from "./report.js";

export type Options = {
  user: string;
  command: string[];
  capabilities: Capability[];
  chown: string[];
  noNewPrivs?: boolean;
  addGroups?: "inherited";
  puid?: number | undefined;
  pgid?: number | undefined;
  trustsUser: boolean;
};

export const MANIFEST = `${import.meta.dir}/../../package.json`;

const USAGE = "Usage: bun-privileges [OPTION...] USER[:GROUP] COMMAND [ARGUMENT...]";
const HELP = `${USAGE}
Becomes USER for good, and then COMMAND.
A start with neither root nor CAP_SETUID keeps its own user, and still runs COMMAND.

  --cap-add NAME    COMMAND and its children keep this capability, such as NET_BIND_SERVICE. Repeatable.
                    SETUID, SETGID and SETPCAP are refused, since they could undo the drop.
  --no-new-privs    Set-uid programs and file capabilities grant nothing.
  --inherit-groups  Keep the groups that Docker's --group-add gave.
  --chown PATH      First give this file or folder to the user. Repeatable.
                    It may be missing if it lies inside another --chown path.
  --puid            Take the uid from PUID and the gid from PGID, where they are set.
  --help, -h        Show this text.
  --version         Show the version.

A start stops if USER could change what root runs at the next one, unless BUN_PRIVILEGES_TRUST_USER=1.

Examples:
  bun-privileges app bun server.ts
  bun-privileges --cap-add NET_BIND_SERVICE --no-new-privs app bun run start
  bun-privileges --puid --chown /srv/data 1000:1000 bun server.ts`;

/** (uid_t) -1, which is no ID. */
const ID_LIMIT = 2 ** 32 - 1;

function print(text: string): never {
  console.log(text);
  exit(0);
}

function toCapability(word: string): Capability {
  const name = word.toUpperCase().replace(/^(CAP_)?/, "CAP_");
  if (/^CAP_SET(UID|GID|PCAP)$/.test(name)) stop(`${name} can't be kept, since it could undo the drop.`);
  if (isCapability(name)) return name;
  stop(`No capability is named ${quote(word)}. Use one from capabilities(7), such as NET_BIND_SERVICE.`);
}

// An env file or a compose file easily leaves quotes or a carriage return in a value.
function numberFrom(name: string, limit: number, cure: string): number | undefined {
  const text = variable(name) ?? "";
  if (/^[\s"']*$/.test(text)) return undefined;
  const number = Number(/^[\s"']*(\d+)[\s"']*$/.exec(text)?.[1]);
  return number < limit ? number : stop(`${name} is ${quote(text)}. ${cure}`);
}

const idFrom = (name: string): number | undefined =>
  numberFrom(name, ID_LIMIT, "Set it to a numeric ID, such as 1000.");

const trustsUser = (): boolean =>
  numberFrom("BUN_PRIVILEGES_TRUST_USER", 2, "Set it to 1, or leave it out.") === 1;

export function parseOptions([...words]: readonly string[]): Options {
  const options: Omit<Options, "user" | "command" | "trustsUser"> = { capabilities: [], chown: [] };
  while (words[0]?.startsWith("-")) {
    const word = words.shift() as string;
    if (word === "--") break;
    const [, name, attached] = /^(--cap-add|--chown)(?:=(.*))?$/s.exec(word) ?? [];
    const value = (): string => (attached ?? words.shift()) || stop(`${name} needs a value.\n${USAGE}`);
    if (name === "--cap-add") options.capabilities.push(toCapability(value()));
    else if (name === "--chown") options.chown.push(value());
    else if (word === "--no-new-privs") options.noNewPrivs = true;
    else if (word === "--inherit-groups") options.addGroups = "inherited";
    else if (word === "--puid") [options.puid, options.pgid] = [idFrom("PUID"), idFrom("PGID")];
    else if (word === "--help" || word === "-h") print(HELP);
    else if (word === "--version") print(require(MANIFEST).version);
    else stop(`There is no option ${quote(word)}.\n${USAGE}`);
  }
  const [user, ...command] = words;
  if (!user || !command[0]) stop(`No ${user ? "command" : "user"} was given.\n${USAGE}`);
  return { ...options, user, command, trustsUser: trustsUser() };
}
