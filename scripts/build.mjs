// @ts-check
// Bundles the programs into dist/, with the licences of the packages that they contain. The build fails, and leaves
// dist/ as it was, if a bundle breaks a rule in bundle-rules.mjs.
import { mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build, transform } from "esbuild";
import { BUNDLE_RULES, checkBundles } from "./bundle-rules.mjs";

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
  loader: { ".png": "base64" },
  external: ["bufferutil", "utf-8-validate"],
};

/**
 * Every program is built as CommonJS, which Node starts much faster than ES modules. The banner replaces
 * `import.meta.url`, and begins with "use strict" because that directive works only as the first statement.
 * @type {import("esbuild").CommonOptions & { banner: string }}
 */
const script = {
  format: "cjs",
  supported: { "dynamic-import": false },
  define: { "import.meta.url": "__here.url" },
  banner: '"use strict"; const __here = { get url() { return require("node:url").pathToFileURL(__filename).href; } };',
};

/** Node parses a smaller file faster. Identifiers are not minified, so that stack traces stay readable. */
const compact = { minifySyntax: true, minifyWhitespace: true };

/**
 * Splits the CLI into chunks, so that a command's code loads only when that command runs. esbuild can split only ES
 * modules, so the chunks are converted to CommonJS afterwards.
 */
async function buildCli() {
  const result = await build({ ...common, format: "esm", splitting: true, entryPoints: { cli: "src/cli/main.ts" } });
  for (const file of result.outputFiles ?? []) {
    file.contents = Buffer.from((await transform(file.text, { ...script, ...compact, platform: "node" })).code);
  }
  return result;
}

/** @type {(entryPoints: Record<string, string>, options?: import("esbuild").BuildOptions) => Promise<import("esbuild").BuildResult>} */
const buildSingleFile = (entryPoints, options) =>
  build({ ...common, ...script, banner: { js: script.banner }, entryPoints, ...options });

// The agent sends the router its code through a port-forward, so the router is built first and becomes text in the agent.
const router = await build({
  ...common,
  format: "cjs",
  minify: true,
  logOverride: { "empty-import-meta": "silent" },
  outExtension: { ".js": ".cjs" },
  entryPoints: { router: "src/router/main.ts" },
});

const results = await Promise.all([
  router,
  buildCli(),
  // This small bundle makes a plain `devtunnel status` start fast. That command never loads the external modules.
  buildSingleFile(
    { status: "src/cli/status-main.ts" },
    { minify: true, external: ["*/resolve-config.ts", "*/yaml-text.ts", "ora"] },
  ),
  // These processes go on running while an upgrade replaces dist/, so each is one file that loads nothing later.
  buildSingleFile(
    { daemon: "src/daemon/main.ts", forwarder: "src/forwarder/main.ts", "run-guard": "src/cli/run/guard-main.ts" },
    compact,
  ),
  // The helper is the only program that stays running as root. It is not minified, so that a user can audit it.
  buildSingleFile({ helper: "src/helper/main.ts" }),
  build({
    ...common,
    format: "cjs",
    // The agent and the relay are minified because each must fit in a ConfigMap.
    ...compact,
    logOverride: { "empty-import-meta": "silent" },
    outExtension: { ".js": ".cjs" },
    define: { ROUTER_CODE: JSON.stringify(router.outputFiles?.[0]?.text) },
    entryPoints: { agent: "src/agent/main.ts", relay: "src/relay/main.ts" },
  }),
]);

const problems = checkBundles(
  results.flatMap(({ metafile }) => metafile ?? []),
  BUNDLE_RULES,
);
if (problems.length > 0) {
  console.error([...problems, "These rules are in scripts/bundle-rules.mjs."].join("\n"));
  process.exit(1);
}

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

// Each file is written under a temporary name and then renamed, so that a program that starts during a build never
// reads half of one.
await mkdir("dist", { recursive: true });
for (const [name, text] of files) {
  const draft = join("dist", `.${process.pid}`);
  await writeFile(draft, text);
  await rename(draft, join("dist", name));
}
for (const name of await readdir("dist")) {
  if (!files.has(name) && !name.startsWith(".")) await rm(join("dist", name), { force: true });
}
