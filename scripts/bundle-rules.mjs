// @ts-check
// Says what the programs that run in a pod or as root may contain. scripts/build.mjs fails if one breaks its rules.
// .dependency-cruiser.mjs cannot check this, because it lets every program import all of src/shared.
import { basename } from "node:path";

/** Each kind of code, and the paths that hold it. */
const CODE = {
  Kubernetes: /^src\/shared\/(kube|resources)\//,
  profile: /^src\/shared\/config\//,
  kubeconfig: /^src\/shared\/kube\/config\//,
  "credential plugin": /^src\/shared\/kube\/client\/exec-plugin\.ts/,
  proxy: /^src\/shared\/net\/proxy-agent\.ts|node_modules\/(agent-base|(https|socks)-proxy-agent)\//,
  "WebSocket port-forward": /^src\/shared\/kube\/port-forward\/(port-forward|channel-stream)\.ts/,
  multiplexer: /^src\/shared\/net\/multiplexer\//,
  YAML: /^src\/shared\/util\/yaml\/|node_modules\/yaml\//,
  installer: /^src\/shared\/resources\/install\//,
  CLI: /^src\/cli\/|^src\/shared\/ipc\/|node_modules\/(commander|chalk|ora)\//,
};

/** @typedef {{ maxBytes: number, forbidden: (keyof typeof CODE)[] }} BundleRule */

/** @type {BundleRule["forbidden"]} */
const LAPTOP_CODE = [
  "profile",
  "kubeconfig",
  "credential plugin",
  "proxy",
  "WebSocket port-forward",
  "YAML",
  "installer",
  "CLI",
];

/**
 * Each budget is a little above the bundle's size, so that a large import is noticed. Raise it when a feature needs the
 * room. The agent and the relay must also fit in a ConfigMap; see MAX_PACKED_BYTES in shared/resources/install/pod.ts.
 * @type {Record<string, BundleRule>}
 */
export const BUNDLE_RULES = {
  "agent.cjs": { maxBytes: 640_000, forbidden: LAPTOP_CODE },
  "relay.cjs": { maxBytes: 215_000, forbidden: LAPTOP_CODE },
  "router.cjs": { maxBytes: 90_000, forbidden: ["Kubernetes", ...LAPTOP_CODE] },
  "helper.js": { maxBytes: 68_000, forbidden: ["Kubernetes", "multiplexer", ...LAPTOP_CODE] },
};

/**
 * Returns a message for each rule that a bundle breaks. A forbidden import counts even if esbuild has dropped all of
 * its code as unused.
 * @type {(metafiles: import("esbuild").Metafile[], rules: Record<string, BundleRule>) => string[]}
 */
export function checkBundles(metafiles, rules) {
  const bundles = metafiles.flatMap(({ inputs, outputs }) =>
    Object.entries(outputs).map(([path, output]) => ({ ...output, name: basename(path), sources: inputs })),
  );
  return Object.entries(rules).flatMap(([name, { maxBytes, forbidden }]) => {
    const bundle = bundles.find((each) => each.name === name);
    if (!bundle?.entryPoint) return `${name} has rules, but was not built.`;
    const chains = [...importChains(bundle.sources, bundle.entryPoint)];
    const problems = forbidden.flatMap((kind) => {
      const [, chain] = chains.find(([path]) => CODE[kind].test(path)) ?? [];
      return chain ? `${name} may hold no ${kind} code, but imports it:\n  ${chain.join("\n  -> ")}` : [];
    });
    if (bundle.bytes > maxBytes) problems.push(`${name} has ${bundle.bytes} bytes, and its budget is ${maxBytes}.`);
    return problems;
  });
}

/**
 * Maps each file that the entry point reaches to the shortest chain of imports that leads there, nearest files first.
 * @type {(sources: import("esbuild").Metafile["inputs"], entryPoint: string) => Map<string, string[]>}
 */
function importChains(sources, entryPoint) {
  const chains = new Map([[entryPoint, [entryPoint]]]);
  for (const [file, chain] of chains) {
    for (const { path } of sources[file]?.imports ?? []) if (!chains.has(path)) chains.set(path, [...chain, path]);
  }
  return chains;
}
