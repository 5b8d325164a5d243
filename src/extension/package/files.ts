import { readFile } from "node:fs/promises";
import { UserError } from "../../shared/util/errors.ts";
import { builtFile, VERSION } from "../../shared/util/package.ts";
import { accessForSettings } from "../settings/access.ts";
import type { Settings } from "../settings/schema.ts";
import { drawIcon } from "./icon.ts";

export const SHORT_NAME = "devtunnel";
export const ICONS = { 16: "icon-16.png", 32: "icon-32.png", 48: "icon-48.png", 128: "icon-128.png" };

/** A store takes only numbers, and wants higher ones with each upload. */
export function extensionVersion({ revision }: Settings): string {
  return VERSION.replace(/[-+].*/, "") + (revision ? `.${revision}` : "");
}

export function manifestFor(settings: Settings): object {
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
    // These grant nothing. They let the popup ask for the hosts of a set-up, when it is switched on.
    optional_host_permissions: ["http://*/*", "https://*/*", "ws://*/*", "wss://*/*"],
    // Unless this is stated, every other extension may send messages.
    externally_connectable: { ids: [] },
  };
}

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
