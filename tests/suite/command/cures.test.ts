// A refusal names the topmost path, and each cure that it offers works at the first try.
import { expect } from "bun:test";
import { join } from "node:path";
import { launch, line } from "../../support/command.ts";
import { exec, rootTest } from "../../support/harness.ts";
import { apart, commandIn, install, stage } from "../../support/stage.ts";

/** A new image: root's app with the package, an empty home of the user's, and root's own Bun and command in opt. */
async function layImage(script) {
  const root = apart("image");
  for (const name of ["app", "opt"]) install(join(root, name));
  const base = `mkdir home; chown 2000 home; cp ${stage("bun")} opt`;
  await exec(["sh", "-ec", `${base}; ${script}`], { cwd: root });
  return root;
}

// A cure is what to change: a script to run in the image, or another command, PATH or list of options.
const ownIt = (path) => ({ script: `chown -R 0:0 ${path}; chmod -R go-w ${path}` });
const APART = { from: "opt" };
const CLEAN_PATH = { path: ["opt"] };
const INSTALL =
  'Install this command and Bun apart from it, as under "Apart from the app" in \\S*docs/command\\.md\\.';
const OR_ELSE = "Or else, if the app writes nothing there:";
const OWN_IT = `${OR_ELSE} Let only root own and write to that path[^.]*\\.`;
const LEAVE_OUT = `${OR_ELSE} Leave out that --chown, and`;
const HOME_BUN = "mkdir -p home/.bun/bin; cp opt/bun home/.bun/bin/bun; chown -R 2000 home";
const HOME_PREFIX = "cp -r app home/.npm-global; chown -R 2000 home";

for (const [name, given, said, cures] of [
  [
    "chown -R of the app",
    { script: "chown -R 2000 app" },
    `"@/app", [^.]*\\. ${INSTALL} ${OWN_IT} To`,
    [APART, ownIt("app")],
  ],
  [
    "chmod -R 777 of the app",
    { script: "chmod -R 777 app" },
    `"@/app", [^.]*\\. ${INSTALL} ${OWN_IT} To`,
    [APART, ownIt("app")],
  ],
  [
    "COPY --chown into root's folder",
    { script: "chown -R 2000 app/*" },
    `"@/app/node_modules", [^.]*\\. ${INSTALL} ${OWN_IT} To`,
    [APART, ownIt("app/node_modules")],
  ],
  [
    "files that all can write, in root's folders",
    { script: "find app -type f -exec chmod 777 {} +" },
    `"@/app/node_modules/[^"]*", .*${INSTALL} ${OWN_IT} It can change "@/app/[^"]*" and \\d+ more too\\. To`,
    [APART],
  ],
  [
    "an app of the user's that is also on PATH",
    { script: "chown -R 2000 app", path: ["app/node_modules/.bin", "opt"] },
    `"@/app", .*${INSTALL} Also: Root looks for bun there. Move "@/app/node_modules/.bin" to the end of PATH\\. ${OWN_IT} To`,
    [{ ...APART, path: ["opt", "app/node_modules/.bin"] }, ownIt("app")],
  ],
  [
    "Bun in the user's home",
    { script: HOME_BUN, path: ["home/.bun/bin", "opt"] },
    `"@/home", .*${INSTALL} Also: Root finds bun there. Put a Bun that only root can change first on PATH\\. ${OWN_IT} To`,
    [CLEAN_PATH, ownIt("home")],
  ],
  [
    "npm's prefix in the user's home",
    { script: HOME_PREFIX, from: "home/.npm-global" },
    `"@/home", [^.]*\\. ${INSTALL} ${OWN_IT} To`,
    [APART, ownIt("home")],
  ],
  [
    "two folders of the user's early on PATH, with a --chown of the home",
    { path: ["home/.bun/bin", "home/bin", "opt"], chown: "home" },
    `"@/home" after --chown "home", [^.]*\\. Root looks for bun there. Move "@/home/.bun/bin" to the end of PATH. Also: .*"@/home/bin".* ${LEAVE_OUT} let only root own`,
    [{ path: ["opt", "home/.bun/bin", "home/bin"] }, { ...ownIt("home"), chown: undefined }],
  ],
  [
    "npm's prefix in the user's home, with a --chown of the home",
    { script: HOME_PREFIX, from: "home/.npm-global", chown: "home" },
    `"@/home" after --chown "home", [^.]*\\. ${INSTALL} ${LEAVE_OUT} let only root own`,
    [APART, { ...ownIt("home"), chown: undefined }],
  ],
  [
    "a --chown of root's app",
    { chown: "app" },
    `"@/app" after --chown "app", [^.]*\\. ${INSTALL} ${LEAVE_OUT} name only the folders that the app writes to`,
    [APART, { chown: undefined }],
  ],
  [
    "a --chown of an app whose files are the user's already",
    { script: "chown -R 2000 app/*", chown: "app" },
    `"@/app" after --chown "app", [^.]*\\. ${INSTALL} ${LEAVE_OUT} let only root own`,
    [APART, { ...ownIt("app"), chown: undefined }],
  ],
]) {
  for (const [at, cure] of cures.entries()) {
    rootTest(`${name} is refused, and cure ${at + 1} is enough`, async () => {
      const cwd = await layImage(given.script ?? "true");
      const start = ({ from = "app", path = ["opt"], chown }) =>
        launch([...(chown ? ["--chown", chown] : []), "app", "id", "-u"], {
          cwd,
          by: [commandIn(join(cwd, from))],
          env: { PATH: [...path.map((folder) => join(cwd, folder)), "/usr/bin"].join(":") },
        });
      const stderr = line(`uid 2000 can change ${said.replaceAll("@", cwd)}`);
      expect(await start(given)).toMatchObject({ status: 125, stdout: "", stderr });
      await exec(["sh", "-ec", cure.script ?? "true"], { cwd });
      expect(await start({ ...given, ...cure })).toMatchObject({ status: 0, output: "2000\n" });
    });
  }
}
