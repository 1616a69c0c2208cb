// Builds dist/ for the tarball. `npm pack` runs this first, and with --undo afterwards.
// A checkout's package.json points at src/, because Bun runs no script when it installs from git.
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

process.chdir(join(import.meta.dir, ".."));
const BACKUP = "package.source.json";
if (existsSync(BACKUP)) renameSync(BACKUP, "package.json");
rmSync("dist", { recursive: true, force: true });
if (process.argv.includes("--undo")) process.exit(0);

const read = (path) => readFileSync(path, "utf8");
const manifest = JSON.parse(read("package.json"));
const entries = Object.entries(manifest.exports).filter(([, path]) => path.endsWith(".ts"));
const nameOf = (subpath) => subpath.slice(2) || "index";
const transpiler = new Bun.Transpiler({ loader: "ts" });

// Each module goes into the first file that needs it, and no other. So a start loads one file of any size, and
// there is one copy of each class and of all state.
const FILES = {
  core: ["src/index.ts", "src/ids.ts"],
  freebsd: ["src/system/freebsd/index.ts"],
  helpers: ["src/testing/index.ts", "src/testing/baseline.ts", "src/testing/hooks.ts"],
  "freebsd-helpers": ["src/system/freebsd/test-support.ts"],
  ...Object.fromEntries(entries.map(([subpath]) => [nameOf(subpath), []])),
};
const sourceOf = (importer, path) => relative(".", join(dirname(importer), path.replace(/\.js$/, ".ts")));
const importsOf = (module) =>
  [...transpiler.transformSync(read(module)).matchAll(/^(?:import|export) \{([^}]*)\} from "(\..*)";/gm)].map(
    ([, names, path]) => ({
      from: sourceOf(module, path),
      names: names.split(",").map((name) => name.trim()),
    }),
  );

const homes = new Map(entries.map(([subpath, path]) => [relative(".", path), nameOf(subpath)]));
const exported = Object.fromEntries(Object.keys(FILES).map((file) => [file, new Set()]));
const visited = new Set();
function visit(module, file) {
  if (visited.has(module)) return;
  visited.add(module);
  if (!homes.has(module)) homes.set(module, file);
  for (const { from, names } of importsOf(module)) {
    visit(from, file);
    if (homes.get(from) === homes.get(module)) continue;
    for (const name of names) exported[homes.get(from)].add(`export { ${name} } from "./${from}";`);
  }
}
for (const [file, roots] of Object.entries(FILES)) for (const root of roots) visit(root, file);
for (const [subpath, path] of entries) visit(relative(".", path), nameOf(subpath));

mkdirSync("dist");
for (const [file, roots] of Object.entries(FILES)) {
  const entry = entries.find(([subpath]) => nameOf(subpath) === file)?.[1];
  // FreeBSD's two roots are loaded by `require`, which the scan above leaves out.
  const required = file.startsWith("freebsd") ? [`export * from "./${roots[0]}";`] : [];
  const external = ({ path, importer }) => {
    const home = importer && homes.get(sourceOf(importer, path));
    return home && home !== file ? { path: `./${home}.js`, external: true } : undefined;
  };
  const { outputs } = await Bun.build({
    entrypoints: [entry ?? join(process.cwd(), "entry.ts")],
    files: { [join(process.cwd(), "entry.ts")]: [...exported[file], ...required].join("\n") },
    target: "bun",
    plugins: [{ name: "one home", setup: (build) => build.onResolve({ filter: /^\./ }, external) }],
  });
  // Bun runs these files as they are, with no `require`. A user's own `bun build` follows nothing else.
  const either = '(typeof require === "function" ? require($1) : import.meta.require($1))';
  writeFileSync(`dist/${file}.js`, (await outputs[0].text()).replace(/__require\(("\.[^"]+")\)/g, either));
}

// Node links names before it runs any code, so they have to be there for the error to be seen.
const names = entries.flatMap(([, path]) => transpiler.scan(read(path)).exports);
writeFileSync(
  "dist/node.js",
  `export let ${names.join(", ")};\nthrow new Error("bun-privileges needs Bun 1.4 or later, and can't run under Node.");\n`,
);

const tsc = Bun.spawnSync([
  "node_modules/.bin/tsc",
  ..."--noEmit false --declaration --emitDeclarationOnly --rootDir src --outDir dist/types".split(" "),
]);
if (!tsc.success) throw new Error(`${tsc.stdout}${tsc.stderr}`);

// Only the declarations that an entry point leads to.
const typesOf = (path) => join("dist/types", relative("src", path)).replace(/\.ts$/, ".d.ts");
const wanted = new Set(entries.map(([, path]) => typesOf(path)));
for (const path of wanted) {
  for (const [, to] of read(path).matchAll(/"(\.[^"]+)\.js"/g)) wanted.add(join(dirname(path), `${to}.d.ts`));
}
for (const path of [...new Bun.Glob("dist/types/**/*.ts").scanSync()]) if (!wanted.has(path)) rmSync(path);

for (const [subpath, path] of entries) {
  const built = `./dist/${nameOf(subpath)}.js`;
  manifest.exports[subpath] = {
    types: `./${typesOf(path)}`,
    bun: built,
    node: "./dist/node.js",
    default: built,
  };
}
renameSync("package.json", BACKUP);
writeFileSync(
  "package.json",
  `${JSON.stringify({ ...manifest, types: manifest.exports["."].types }, null, 2)}\n`,
);
