// This folder is the browser extension, which adds a routing key to a site's requests or loads the site's JavaScript
// bundles from another build. One such configuration is called a set-up.
//
// browser/ runs in the browser, settings/ reads the settings file that a team shares, and package/ writes the folder
// that a browser loads. This file exports what `devtunnel extension` needs.
export { extensionFiles, extensionVersion } from "./package/files.ts";
export { writeExtension } from "./package/write.ts";
export { accessForSettings, hostsOf } from "./settings/access.ts";
export { MAX_SETTINGS_BYTES, parseSettings } from "./settings/file.ts";
export { NO_SETTINGS, type Settings } from "./settings/schema.ts";
