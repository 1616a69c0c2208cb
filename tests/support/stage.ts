// Children run as other users, who may be unable to reach the checkout or Bun. So both are copied to /tmp.
import * as fs from "node:fs";
import { dirname, join } from "node:path";

export const checkout = join(import.meta.dir, "../..");

let root = "";

export function stage(...path) {
  if (!root) {
    process.umask(0o022);
    root = fs.mkdtempSync(`${process.env.STAGE_PARENT ?? "/tmp"}/bun-privileges-test-`);
    fs.chmodSync(root, 0o755);
    fs.copyFileSync(process.execPath, join(root, "bun"));
    install(root);
    fs.cpSync(import.meta.dir, join(root, "support"), { recursive: true });
    Bun.spawnSync(["chmod", "-R", "a+rX", root]);
  }
  return join(root, ...path);
}

/** Puts the library into a project's node_modules. */
export function install(project) {
  for (const name of ["package.json", "src"]) {
    fs.cpSync(join(checkout, name), join(project, "node_modules/bun-privileges", name), { recursive: true });
  }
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

export function removeStage() {
  if (root) fs.rmSync(root, { recursive: true, force: true });
  root = "";
}
