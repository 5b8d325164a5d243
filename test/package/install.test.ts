// Installs the last commit as users do. It needs git and the npm registry, so `npm test` leaves it out.
import { execFile } from "node:child_process";
import { mkdtemp, readdir, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { afterEach, beforeEach, expect, test } from "vitest";
import { version } from "../../package.json";

const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));

// `npm run` tells its children about this checkout, and puts its tools on PATH. A user's shell has neither.
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)|^NODE_ENV$/.test(name)),
  ),
  PATH: process.env.PATH?.split(":")
    .filter((folder) => !folder.includes("node_modules"))
    .join(":"),
};

let folder: string;
let clone: string;

async function run(cwd: string, command: string, ...argv: string[]) {
  return (await promisify(execFile)(command, argv, { cwd, env })).stdout;
}

beforeEach(async () => {
  folder = await mkdtemp(join(tmpdir(), "devtunnel-package-"));
  clone = join(folder, "clone");
  await run(folder, "git", "clone", "--quiet", REPOSITORY, clone);
});
afterEach(() => rm(folder, { recursive: true, force: true }));

async function expectToInstall(source: string) {
  const prefix = join(folder, "prefix");
  await run(folder, "npm", "install", "--global", "--prefix", prefix, source);
  await rm(clone, { recursive: true });

  const installed = join(prefix, "lib/node_modules/devtunnel");
  expect(await readdir(installed)).not.toContain("node_modules");
  expect(await readdir(join(installed, "dist"))).toEqual(
    expect.arrayContaining(["cli.js", "daemon.js", "helper.js", "agent.cjs", "THIRD-PARTY-LICENSES.txt"]),
  );
  for (const name of ["devtunnel", "kubectl-devtunnel"]) {
    expect(await run(folder, join(prefix, "bin", name), "--version")).toBe(`${version}\n`);
  }
  expect(await run(folder, join(prefix, "bin/devtunnel"), "demo", "--once")).toContain("Both responses are correct.");
}

test("a fresh clone runs the demo, and packs into a tarball that installs and runs", async () => {
  await run(clone, "npm", "ci");
  expect(await run(clone, "npm", "run", "demo", "--", "--once")).toContain("Both responses are correct.");
  await run(clone, "npm", "pack", "--pack-destination", folder);
  await expectToInstall(join(folder, `devtunnel-${version}.tgz`));
});

test("a git URL installs globally and runs", async () => {
  await expectToInstall(`git+${pathToFileURL(clone)}`);
});
