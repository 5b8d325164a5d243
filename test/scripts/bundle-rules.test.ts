import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { BUNDLE_RULES, checkBundles } from "../../scripts/bundle-rules.mjs";
import { scratchFolder } from "../support/folders.ts";

/** Bundles `src/main.ts` of a small project under the name `bundle`, and checks it against that bundle's rules. */
async function check(bundle, files) {
  const { metafile } = await build({
    absWorkingDir: scratchFolder(files),
    entryPoints: ["src/main.ts"],
    outfile: `dist/${bundle}`,
    bundle: true,
    metafile: true,
    write: false,
  });
  return checkBundles([metafile], { [bundle]: BUNDLE_RULES[bundle] });
}

/** A project that reaches `path` through another file, and uses none of its code. */
const importing = (path) => ({
  "src/main.ts": 'import "./between.ts";',
  "src/between.ts": `export * from "../${path}";`,
  [path]: "export const unused = 1;",
});

test.each([
  ["helper.js", "Kubernetes", "src/shared/kube/objects.ts"],
  ["agent.cjs", "profile", "src/shared/config/config-file.ts"],
  ["agent.cjs", "kubeconfig", "src/shared/kube/config/kubeconfig.ts"],
  ["agent.cjs", "installer", "src/shared/resources/install/plan.ts"],
  ["relay.cjs", "YAML", "node_modules/yaml/index.js"],
  ["relay.cjs", "CLI", "src/cli/main.ts"],
])("%s fails for %s code, and the message shows the imports that lead there", async (bundle, kind, path) => {
  // If the real folder has moved, the rule no longer guards anything.
  expect(existsSync(dirname(path))).toBe(true);
  expect(await check(bundle, importing(path))).toEqual([
    `${bundle} may hold no ${kind} code, but imports it:\n  src/main.ts\n  -> src/between.ts\n  -> ${path}`,
  ]);
});

test("the agent may import the Kubernetes client, and the types of any code", async () => {
  const files = {
    ...importing("src/shared/kube/client/client.ts"),
    "src/main.ts": 'import "./between.ts"; import type { Profile } from "./shared/config/profile.ts";',
    "src/shared/config/profile.ts": "export interface Profile {}",
  };
  expect(await check("agent.cjs", files)).toEqual([]);
});

test("a bundle over its budget fails", async () => {
  const { maxBytes } = BUNDLE_RULES["helper.js"];
  expect(await check("helper.js", { "src/main.ts": `console.log("${"x".repeat(maxBytes)}");` })).toEqual([
    expect.stringContaining(`its budget is ${maxBytes}`),
  ]);
});

test("a bundle cannot escape its rules by being renamed", () => {
  expect(checkBundles([], BUNDLE_RULES)).toContain("agent.cjs has rules, but was not built.");
});
