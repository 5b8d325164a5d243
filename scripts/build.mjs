// @ts-check
// Bundles the programs into dist/, with the licences of the packages that went into them.
import { mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build, transform } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

/** @type {import("esbuild").BuildOptions} */
const common = {
  bundle: true,
  platform: "node",
  target: "node20.19",
  outdir: "dist",
  metafile: true,
  write: false,
  legalComments: "none",
  external: ["bufferutil", "utf-8-validate"],
};

/**
 * Everything runs as CommonJS, which Node starts much sooner than modules. "use strict" must come first.
 * @type {import("esbuild").CommonOptions & { banner: string }}
 */
const script = {
  format: "cjs",
  supported: { "dynamic-import": false },
  define: { "import.meta.url": "__here.url" },
  banner: '"use strict"; const __here = { get url() { return require("node:url").pathToFileURL(__filename).href; } };',
};

/** Smaller text starts sooner. Names stay, for stack traces. */
const compact = { minifySyntax: true, minifyWhitespace: true };

/** Each command's code is a file that loads when it runs. esbuild splits only modules, so those are then converted. */
async function buildCli() {
  const result = await build({ ...common, format: "esm", splitting: true, entryPoints: { cli: "src/cli/main.ts" } });
  for (const file of result.outputFiles ?? []) {
    file.contents = Buffer.from((await transform(file.text, { ...script, ...compact, platform: "node" })).code);
  }
  return result;
}

/** @type {(entryPoints: Record<string, string>, options?: import("esbuild").BuildOptions) => Promise<import("esbuild").BuildResult>} */
const buildWhole = (entryPoints, options) =>
  build({ ...common, ...script, banner: { js: script.banner }, entryPoints, ...options });

const results = await Promise.all([
  buildCli(),
  // Only other flags and commands load what is left out.
  buildWhole(
    { status: "src/cli/status-main.ts" },
    { minify: true, external: ["*/resolve-config.ts", "*/yaml-text.ts", "ora"] },
  ),
  // These outlive an upgrade of the package, so they load nothing later.
  buildWhole(
    { daemon: "src/daemon/main.ts", forwarder: "src/forwarder/main.ts", "run-guard": "src/cli/run/guard-main.ts" },
    compact,
  ),
  // The helper is the only code that stays root, and so can be read whole.
  buildWhole({ helper: "src/helper/main.ts" }),
  build({
    ...common,
    format: "cjs",
    // Each must fit in a ConfigMap, and never reaches the API server through a proxy.
    external: [...(common.external ?? []), "agent-base", "https-proxy-agent", "socks-proxy-agent"],
    ...compact,
    logOverride: { "empty-import-meta": "silent" },
    outExtension: { ".js": ".cjs" },
    entryPoints: { agent: "src/agent/main.ts", relay: "src/relay/main.ts" },
  }),
]);

const extension = await build({
  ...common,
  platform: "browser",
  target: "chrome128",
  entryNames: "extension-[name]",
  loader: { ".html": "copy" },
  entryPoints: [
    ...["worker", "button", "popup"].map((out) => ({ in: `src/extension/browser/${out}/main.ts`, out })),
    ...["html", "css"].map((kind) => ({ in: `src/extension/browser/popup/popup.${kind}`, out: "popup" })),
  ],
});

/** @type {(folder: string) => Promise<string>} */
async function licenceOf(folder) {
  const { name, version, license } = JSON.parse(await readFile(join(folder, "package.json"), "utf8"));
  const file = (await readdir(folder)).find((entry) => /^licen[cs]e/i.test(entry));
  return `${name} ${version} (${license})\n\n${file ? await readFile(join(folder, file), "utf8") : ""}`;
}

/** @type {(builds: import("esbuild").BuildResult[]) => Promise<string>} */
async function licencesIn(builds) {
  const inputs = builds.flatMap((result) => Object.keys(result.metafile?.inputs ?? {}));
  const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  return (await Promise.all([...packages].sort().map(licenceOf))).join(`\n${"-".repeat(80)}\n`);
}

const files = new Map(
  [...results, extension].flatMap((result) => result.outputFiles ?? []).map((file) => [basename(file.path), file.text]),
);
files.set("package.json", '{ "type": "commonjs" }\n');
files.set("THIRD-PARTY-LICENSES.txt", await licencesIn(results));
files.set("extension-licenses.txt", await licencesIn([extension]));

// Each file is swapped in whole, so a program that starts during a build never reads half of one.
await mkdir("dist", { recursive: true });
for (const [name, text] of files) {
  const draft = join("dist", `.${process.pid}`);
  await writeFile(draft, text);
  await rename(draft, join("dist", name));
}
for (const name of await readdir("dist")) {
  if (!files.has(name) && !name.startsWith(".")) await rm(join("dist", name), { force: true });
}
