import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { unzipSync, zipSync } from "fflate";
import { logIgnored } from "../../shared/util/debug-log.ts";
import { codeOf, usageError } from "../../shared/util/errors.ts";
import { writeFailure } from "../../shared/util/files/text-file.ts";
import { type ExtensionFiles, SHORT_NAME } from "./files.ts";

/**
 * Writes the extension to a folder, and to a zip file if one is named. It overwrites only an earlier devtunnel
 * extension.
 */
export async function writeExtension(files: ExtensionFiles, folder: string, zip: string | undefined): Promise<void> {
  await writing(folder, () => checkFolder(folder));
  if (zip) await writing(zip, () => checkZip(zip));
  await writing(folder, async () => {
    await mkdir(folder, { recursive: true });
    for (const [name, bytes] of Object.entries(files)) await writeFile(join(folder, name), bytes);
  });
  // The fixed modification time makes the zip reproducible: the same settings give the same bytes.
  if (zip) await writing(zip, () => writeFile(zip, zipSync(files, { level: 9, mtime: "2000-01-01T00:00" })));
}

async function checkFolder(folder: string): Promise<void> {
  const names = (await readdir(folder).catch(unlessMissing)) ?? [];
  if (names.every((name) => name.startsWith("."))) return;
  const manifest = await readFile(join(folder, "manifest.json")).catch(unlessMissing);
  if (!isDevtunnelManifest(() => manifest))
    throw usageError(`${folder} holds other files.`, "Name a new or empty folder.");
}

async function checkZip(zip: string): Promise<void> {
  const bytes = await readFile(zip).catch(unlessMissing);
  if (
    !bytes ||
    isDevtunnelManifest(() => unzipSync(bytes, { filter: ({ name }) => name === "manifest.json" })["manifest.json"])
  ) {
    return;
  }
  throw usageError(`${zip} exists, and is not devtunnel's extension.`, "Move it, or name another folder.");
}

function isDevtunnelManifest(readManifest: () => Uint8Array | undefined): boolean {
  try {
    return JSON.parse(new TextDecoder().decode(readManifest())).short_name === SHORT_NAME;
  } catch (error) {
    logIgnored("reading the manifest of an existing extension", error);
    return false;
  }
}

function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== "ENOENT") throw error;
}

async function writing(path: string, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    throw writeFailure(path, error);
  }
}
