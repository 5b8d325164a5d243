import { chmod, cp, mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { inject } from "vitest";
import { atFileEnd } from "../../support/file-end.ts";
import { launcher, successOf } from "./command.ts";

/** One build of devtunnel: the CLI's entry file, and the version that its CLI, daemon and agent report. */
export interface Build {
  cli: string;
  version: string;
}

export type Versions = Record<"released" | "current", Build>;

const BUILD_RELEASE = fileURLToPath(new URL("../build-release", import.meta.url));

async function buildIn(folder: string): Promise<Build> {
  const { version } = JSON.parse(await readFile(join(folder, "package.json"), "utf8"));
  return { cli: join(folder, "bin/devtunnel.js"), version };
}

/**
 * Returns the last release, built from the repository's history, and the package that this run made of the checkout.
 */
export async function bothVersions(): Promise<Versions> {
  const cached = (await successOf(launcher([])(BUILD_RELEASE))).stdout.trim();
  // The developers in the tests may run as another user, who cannot read this checkout.
  const copy = await mkdtemp(join(tmpdir(), "devtunnel-released-"));
  atFileEnd(() => rm(copy, { recursive: true, force: true }));
  await cp(cached, copy, { recursive: true });
  await chmod(copy, 0o755);
  return { released: await buildIn(copy), current: await buildIn(join(inject("built").cli, "../..")) };
}
