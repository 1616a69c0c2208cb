// Moves the paths that npm and pnpm export to a script from root's home to the test user's.

import { files, R_OK, W_OK, X_OK } from "./files.js";

/** `path` is the variable's default below HOME, and `mode` the access that its use takes. */
type NpmVariable = { readonly name: string; readonly path: string; readonly mode: number };

// Their other variables can name the checkout, which may be in root's home too. Yarn exports no such path.
const NPM_VARIABLES: readonly NpmVariable[] = [
  { name: "npm_config_cache", path: ".npm", mode: W_OK | X_OK },
  { name: "npm_config_userconfig", path: ".npmrc", mode: R_OK },
  { name: "npm_config_init_module", path: ".npm-init.js", mode: R_OK },
  // This one is pnpm's.
  { name: "npm_config_globalconfig", path: ".config/pnpm/rc", mode: R_OK },
];

// npm keeps these two below its prefix.
const PREFIX_VARIABLES: readonly NpmVariable[] = [
  { name: "npm_config_globalconfig", path: "etc/npmrc", mode: R_OK },
  { name: "npm_config_global_ignore_file", path: "etc/npmignore", mode: R_OK },
];

const below = (home: string, path: string): string => `${home.replace(/\/+$/, "")}/${path}`;

/** The variables that hold their default. Any other value is one that someone chose. */
export function findNpmDefaults(read: (name: string) => string): NpmVariable[] {
  const [home, prefix] = [below(read("HOME"), ""), read("npm_config_global_prefix")];
  const fromHome = (each: NpmVariable): NpmVariable => ({
    ...each,
    path: below(prefix, each.path).slice(home.length),
  });
  const inPrefix = home !== "/" && `${prefix}/`.startsWith(home) ? PREFIX_VARIABLES.map(fromHome) : [];
  return [...NPM_VARIABLES, ...inPrefix].filter(({ name, path }) => read(name) === home + path);
}

/** Those variables for a user with `home`. A path that the user can use stays: root's .npmrc may hold a token. */
export function npmVariables(read: (name: string) => string, home: string): Record<string, string> {
  const entries = findNpmDefaults(read).map(({ name, path, mode }) => [
    name,
    files().canAccess(read(name), mode) ? read(name) : below(home, path),
  ]);
  return Object.fromEntries(entries);
}
