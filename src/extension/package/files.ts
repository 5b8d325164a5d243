// This folder produces the installable extension. This file collects its files, and write.ts saves them as a folder or
// a zip.

import { readFile } from "node:fs/promises";
import { UserError } from "../../shared/util/errors.ts";
import { builtFile, VERSION } from "../../shared/util/package.ts";
import { accessForSettings } from "../settings/access.ts";
import type { Settings } from "../settings/schema.ts";
import icon16 from "./icons/icon-16.png";
import icon32 from "./icons/icon-32.png";
import icon48 from "./icons/icon-48.png";
import icon128 from "./icons/icon-128.png";

export const SHORT_NAME = "devtunnel";

/** The largest icon is drawn at 96 pixels inside an empty margin, as the Chrome Web Store asks. */
const ICONS_IN_BASE64 = { 16: icon16, 32: icon32, 48: icon48, 128: icon128 };
const ICONS = Object.fromEntries(Object.keys(ICONS_IN_BASE64).map((size) => [size, `icon-${size}.png`]));

/**
 * Returns devtunnel's version without any pre-release suffix, followed by the settings' revision. Extension stores
 * accept only numbers, and require a higher version for each upload.
 */
export function extensionVersion({ revision }: Settings): string {
  return VERSION.replace(/[-+].*/, "") + (revision ? `.${revision}` : "");
}

function manifestFor(settings: Settings): object {
  return {
    manifest_version: 3,
    name: settings.team ? `${SHORT_NAME} for ${settings.team}` : SHORT_NAME,
    short_name: SHORT_NAME,
    description: "Try work in progress on a deployed site: add a routing key, or load its bundles from another build.",
    version: extensionVersion(settings),
    minimum_chrome_version: "128",
    icons: ICONS,
    action: { default_popup: "popup.html", default_icon: ICONS },
    background: { service_worker: "worker.js" },
    permissions: ["browsingData", "declarativeNetRequestWithHostAccess", "scripting", "storage"],
    host_permissions: accessForSettings(settings),
    // These grant nothing by themselves. They allow the popup to request a set-up's hosts when it is switched on.
    optional_host_permissions: ["http://*/*", "https://*/*", "ws://*/*", "wss://*/*"],
    // Without this entry, any other extension could send messages to this one.
    externally_connectable: { ids: [] },
  };
}

export type ExtensionFiles = Record<string, Buffer>;

/** The files that scripts/build.mjs writes to dist/, each with the prefix `extension-`. */
const BUILT = ["worker.js", "button.js", "popup.js", "popup.html", "popup.css", "licenses.txt"];

/** Returns the contents of every file of the extension, keyed by file name. */
export async function extensionFiles(settings: Settings): Promise<ExtensionFiles> {
  return {
    "manifest.json": json(manifestFor(settings)),
    "settings.json": json(settings),
    ...Object.fromEntries(await Promise.all(BUILT.map(async (name) => [name, await readBuilt(name)]))),
    ...Object.fromEntries(
      Object.entries(ICONS_IN_BASE64).map(([size, png]) => [ICONS[size], Buffer.from(png, "base64")]),
    ),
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
