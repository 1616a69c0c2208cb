// Children run as other users, who may be unable to reach the checkout or Bun. So both are copied to /tmp.
import * as fs from "node:fs";
import { dirname, join } from "node:path";

export const checkout = join(import.meta.dir, "../..");

/** What packing needs of the checkout. */
const PACKED_FROM = [
  "src",
  "docs",
  ".ci",
  "package.json",
  "tsconfig.json",
  "README.md",
  "CHANGELOG.md",
  "SECURITY.md",
  "LICENSE",
];

let root = "";
const foldersApart = [];

export function stage(...path) {
  if (!root) {
    process.umask(0o022);
    root = fs.mkdtempSync(`${process.env.STAGE_PARENT ?? "/tmp"}/bun-privileges-test-`);
    fs.chmodSync(root, 0o755);
    fs.copyFileSync(process.execPath, join(root, "bun"));
    install(root);
    fs.symlinkSync(commandIn(root), join(root, "bun-privileges"));
    fs.cpSync(import.meta.dir, join(root, "support"), { recursive: true });
    Bun.spawnSync(["chmod", "-R", "a+rX", root]);
  }
  return join(root, ...path);
}

function copyCheckout(to, names) {
  for (const name of names) fs.cpSync(join(checkout, name), join(to, name), { recursive: true });
  fs.symlinkSync(join(checkout, "node_modules"), join(to, "node_modules"));
}

/** Makes the tarball from a copy of the checkout, since packing swaps package.json for a moment. */
export function pack() {
  const cwd = stage("packing");
  if (!fs.existsSync(cwd)) {
    copyCheckout(cwd, PACKED_FROM);
    const { success, stderr } = Bun.spawnSync(
      ["sh", "-ec", `${process.execPath} pm pack --quiet; mv *.tgz package.tgz; tar -xzf package.tgz`],
      { cwd },
    );
    if (!success) throw new Error(`${stderr}`);
  }
  return { tarball: join(cwd, "package.tgz"), unpacked: join(cwd, "package") };
}

/** Puts the library into a project's node_modules: its source, with PACKED=1 the built package, or the folder in INSTALLED. */
export function install(project) {
  const from = process.env.INSTALLED ?? (process.env.PACKED ? pack().unpacked : checkout);
  for (const name of ["package.json", "src", "dist"].filter((name) => fs.existsSync(join(from, name)))) {
    fs.cpSync(join(from, name), join(project, "node_modules/bun-privileges", name), { recursive: true });
  }
}

/** The file that the installed package names as its command. */
export function commandIn(project) {
  const path = join(project, "node_modules/bun-privileges");
  return join(path, JSON.parse(fs.readFileSync(join(path, "package.json"), "utf8")).bin["bun-privileges"]);
}

/** A new folder that everyone can read, holding `files`. */
export function folder(files = {}) {
  const path = fs.mkdtempSync(stage("case-"));
  fs.chmodSync(path, 0o755);
  for (const [name, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(path, name)), { recursive: true });
    fs.writeFileSync(join(path, name), text);
  }
  return path;
}

/** A copy of the checkout that can be changed, built and tested. */
export function copyProject() {
  const cwd = folder();
  copyCheckout(cwd, [...PACKED_FROM, "tests", "bunfig.toml"]);
  return cwd;
}

/** A new folder outside the stage, from where the stage's copy of the library isn't found. */
export function apart(name) {
  const path = fs.mkdtempSync(`${stage()}-${name}-`);
  fs.chmodSync(path, 0o755);
  foldersApart.push(path);
  return path;
}

export function removeStage() {
  for (const path of [root, ...foldersApart.splice(0)])
    if (path) fs.rmSync(path, { recursive: true, force: true });
  root = "";
}
