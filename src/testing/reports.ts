// Lets Bun write its coverage and junit reports wherever root could, as files of the test user's.

import type { State } from "../model/state.js";
import { support } from "../system/test-support.js";
import { files, foldersAbove } from "./files.js";
import { IS_WORKER } from "./notes.js";

/** Root's state, but that new files belong to the user of `tests`. */
export function forReports(start: State, tests: State): State {
  return { ...start, uid: { ...start.uid, fs: tests.uid.fs }, gid: { ...start.gid, fs: tests.gid.fs } };
}

type Config = {
  coverage?: boolean;
  coverageDir?: string;
  coverageReporter?: unknown;
  reporter?: { junit?: string };
};

function readConfig(path: string): Config {
  try {
    return (Bun.TOML.parse(files().read(path)) as { test?: Config }).test ?? {};
  } catch {
    // Then Bun's own reading of it counts, and the reports are root's.
    return {};
  }
}

/**
 * Makes the reports' folder and files ahead, as the test user. That is for where `forReports` can't help: under
 * --parallel another process writes them, and some systems have no filesystem IDs.
 */
export function reserveReports(): void {
  const args = support()
    .readArguments(IS_WORKER)
    .flatMap((arg) => (arg.startsWith("-") ? arg.split(/=(.*)/s, 2) : arg));
  const values = (flag: string): string[] => args.filter((_, at) => args[at - 1] === flag);
  const config = readConfig(values("--config").at(-1) ?? values("-c").at(-1) ?? "bunfig.toml");

  const junit = values("--reporter-outfile").at(-1) ?? config.reporter?.junit;
  if (junit) files().append(junit, "");
  const reporters = values("--coverage-reporter");
  if (
    !(args.includes("--coverage") || config.coverage) ||
    !`${reporters.length ? reporters : config.coverageReporter}`.includes("lcov")
  )
    return;
  const folder = values("--coverage-dir").at(-1) ?? config.coverageDir ?? "coverage";
  const report = `${folder}/lcov.info`;
  for (const above of foldersAbove(report).reverse()) files().makeFolder(above);
  files().append(report, "");
}
