import { resolve } from "node:path";
import { Argument, Option } from "@commander-js/extra-typings";
import {
  accessForSettings,
  extensionFiles,
  extensionVersion,
  hostsOf,
  MAX_SETTINGS_BYTES,
  NO_SETTINGS,
  parseSettings,
  type Settings,
  writeExtension,
} from "../../../extension/index.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { readTextFile } from "../../../shared/util/files/text-file.ts";
import { defineCommand } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";

interface ExtensionOutput {
  folder: string;
  zip: string | undefined;
  version: string;
  setups: string[];
  /** Those that it may act on without asking. */
  hosts: string[];
}

export const command = defineCommand({
  description: "Write the browser extension to a folder, and say how to load it",
  arguments: [new Argument("[folder]", "where to write it").default("devtunnel-extension")],
  flags: [
    new Option("--settings <file>", "build in a team's settings, and permission to act on their hosts"),
    new Option("--zip", "also write FOLDER.zip, for publishing"),
  ],
  examples: ["devtunnel extension", "devtunnel extension shop-extension --settings team.json --zip"],
  async run(options) {
    const settings = options.settings === undefined ? NO_SETTINGS : await readSettings(options.settings);
    const folder = resolve(options.folder);
    const zip = options.zip ? `${folder}.zip` : undefined;
    await writeExtension(await extensionFiles(settings), folder, zip);
    const setups = settings.setups.map(({ name }) => name);
    const hosts = hostsOf(accessForSettings(settings));
    await print(options, { folder, zip, version: extensionVersion(settings), setups, hosts }, render);
  },
});

async function readSettings(path: string): Promise<Settings> {
  const text = await readTextFile(path, MAX_SETTINGS_BYTES);
  if (text === undefined) throw usageError(`There is no file ${path}.`);
  return parseSettings(text, path);
}

function render({ folder, zip, version, setups, hosts }: ExtensionOutput, { bold }: Paint): string[] {
  return [
    `Wrote the extension, version ${version}, to ${bold(folder)}.`,
    ...(setups.length > 0 ? [`Set-ups: ${setups.join(", ")}`] : []),
    hosts.length > 0
      ? `It may act on: ${hosts.join(", ")}`
      : "It holds no team settings, and asks for each site when you first need it.",
    "",
    "To load it in Chrome or another Chromium browser:",
    "  1. Open chrome://extensions and switch on Developer mode.",
    '  2. Click "Load unpacked" and choose that folder. If it is loaded already, click its reload arrow.',
    "  3. Pin devtunnel to the toolbar, and click its icon.",
    ...(zip ? ["", `To publish it privately, upload ${bold(zip)} to the Chrome Web Store.`] : []),
  ];
}
