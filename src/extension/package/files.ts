import { readFile } from "node:fs/promises";
import { UserError } from "../../shared/util/errors.ts";
import { builtFile } from "../../shared/util/package.ts";
import type { Settings } from "../settings/schema.ts";
import { drawIcon } from "./icon.ts";
import { ICONS, manifestFor } from "./manifest.ts";

export type Files = Record<string, Buffer>;

const BUILT = ["worker.js", "button.js", "popup.js", "popup.html", "popup.css", "licenses.txt"];

/** The whole extension, by file name. */
export async function extensionFiles(settings: Settings): Promise<Files> {
  return {
    "manifest.json": json(manifestFor(settings)),
    "settings.json": json(settings),
    ...Object.fromEntries(await Promise.all(BUILT.map(async (name) => [name, await readBuilt(name)]))),
    ...Object.fromEntries(Object.entries(ICONS).map(([size, name]) => [name, drawIcon(Number(size))])),
  };
}

function json(value: object): Buffer {
  return Buffer.from(`${JSON.stringify(value, undefined, 2)}\n`);
}

async function readBuilt(name: string): Promise<Buffer> {
  const path = builtFile(`extension-${name}`);
  try {
    return await readFile(path);
  } catch (error) {
    const hint = "Install devtunnel again, or in a checkout run `npm run build`.";
    throw new UserError(`The extension's code is missing: cannot read ${path}.`, { hint, cause: error });
  }
}
