// The browser extension. `browser` runs in the browser, `package` writes the folder that a browser loads, and
// `settings` reads the file that a team shares. This file is what `devtunnel extension` uses of them.
export { extensionFiles, extensionVersion } from "./package/files.ts";
export { writeExtension } from "./package/write.ts";
export { accessForSettings, hostsOf } from "./settings/access.ts";
export { MAX_SETTINGS_BYTES, parseSettings } from "./settings/file.ts";
export { NO_SETTINGS, type Settings } from "./settings/schema.ts";
