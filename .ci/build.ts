// Builds dist/ and points package.json at it. Packing runs this first, and with --undo afterwards.
// A checkout's package.json points at src/, because Bun runs no script when it installs from git.
import { cpSync, existsSync, renameSync, rmSync } from "node:fs";
import { $ } from "bun";

type Manifest = { exports: Record<string, string> };
type Target = { types: string; default: string };

const BACKUP = "package.source.json";
const SCRIPT = "command/bun-privileges";

function undo(): void {
  if (existsSync(BACKUP)) renameSync(BACKUP, "package.json");
  rmSync("dist", { recursive: true, force: true });
}

function builtFrom(source: string): Target {
  const name = source.slice("./src/".length, -".ts".length);
  return { types: `./dist/types/${name}.d.ts`, default: `./dist/${name}.js` };
}

/** Names each variable by its place alone. It throws if one is declared twice. */
async function minify(text: string): Promise<string> {
  const { outputs } = await Bun.build({
    entrypoints: ["/chunk.js"],
    files: { "/chunk.js": text },
    external: ["*"],
    target: "bun",
    minify: { identifiers: true },
  });
  return outputs[0].text();
}

/**
 * The bundler numbers each export that lies in a shared chunk, as in Credentials2. This gives each its own name again.
 * The option keepNames sets only the `name` property, which Bun's console.log ignores.
 */
async function restoreNames(outputs: readonly Bun.BuildArtifact[]): Promise<void> {
  const files = await Promise.all(
    outputs.map(async (output) => ({ path: output.path, text: await output.text() })),
  );
  const aliases = files.flatMap(({ text }) => [...text.matchAll(/\b((\w+)\d+) as \2\b/g)]);
  const names = new Map(aliases.map(([, numbered, name]) => [numbered, name]));
  const rename = (text: string): string => text.replace(/\w+/g, (word) => names.get(word) ?? word);
  for (const { path, text } of files) {
    // The pattern is blind to scope, but a minifier isn't. If each word still means the same variable, the order makes no difference.
    if ((await minify(rename(text))) !== rename(await minify(text)))
      throw new Error(`In ${path}, an export's name collides with another variable. Rename that variable.`);
    await Bun.write(path, rename(text));
  }
}

async function build(): Promise<void> {
  const manifest: Manifest = await Bun.file("package.json").json();
  const entries = Object.entries(manifest.exports).filter(([, path]) => path.endsWith(".ts"));
  // With splitting, the entry points share one copy of each class and of all state.
  const entrypoints = entries.map(([, path]) => path);
  const { outputs } = await Bun.build({
    entrypoints,
    root: "src",
    outdir: "dist",
    target: "bun",
    splitting: true,
  });
  await restoreNames(outputs);
  // The command is a process of its own, and starts sooner from one file. A bundler would remove its script's shell part.
  await Bun.build({ entrypoints: ["./src/command/main.ts"], root: "src", outdir: "dist", target: "bun" });
  cpSync(`src/${SCRIPT}`, `dist/${SCRIPT}`);
  await $`${process.execPath} node_modules/.bin/tsc --noEmit false --declaration --emitDeclarationOnly --rootDir src --outDir dist/types`;

  const built = Object.fromEntries(entries.map(([subpath, path]) => [subpath, builtFrom(path)]));
  const bin = { "bun-privileges": `dist/${SCRIPT}` };
  const packed = { ...manifest, bin, exports: { ...manifest.exports, ...built }, types: built["."]?.types };
  renameSync("package.json", BACKUP);
  await Bun.write("package.json", `${JSON.stringify(packed, null, 2)}\n`);
}

process.chdir(`${import.meta.dir}/..`);
undo();
if (!process.argv.includes("--undo")) await build();
