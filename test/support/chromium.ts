import { accessSync, constants } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { type BrowserContext, chromium } from "playwright-core";

const NAMES = ["chromium", "chromium-browser"];

function canRun(path: string) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Returns the program that `DEVTUNNEL_TEST_CHROMIUM` names, or else the Chromium on PATH. */
function findChromium(): string {
  const onPath = (process.env.PATH ?? "").split(delimiter).flatMap((folder) => NAMES.map((name) => join(folder, name)));
  const found = process.env.DEVTUNNEL_TEST_CHROMIUM || onPath.find(canRun);
  if (!found) throw new Error("Chromium is not on PATH. Install it, or name it in DEVTUNNEL_TEST_CHROMIUM.");
  return found;
}

export interface ProfileOptions {
  /** The folder of an unpacked extension to load. */
  extension?: string;
  /** Maps host names to addresses, such as `{ "*.shop.example:80": "127.0.0.1:8080" }`. */
  hosts?: Record<string, string>;
  /** A proxy, such as `socks5://127.0.0.1:1080`. It gets every request except those to loopback, and resolves names. */
  proxy?: string;
  args?: string[];
}

export interface Profile {
  context: BrowserContext;
  close(): Promise<void>;
}

/**
 * Starts headless Chromium with a fresh profile. Names under `.test` and `.localhost` resolve to 127.0.0.1, no other
 * name resolves unless it is in `hosts`, and every certificate is accepted.
 */
export async function launchProfile({
  extension,
  hosts = {},
  proxy,
  args = [],
}: ProfileOptions = {}): Promise<Profile> {
  const folder = await mkdtemp(join(tmpdir(), "devtunnel-chromium-"));
  const remove = () => rm(folder, { recursive: true, force: true, maxRetries: 5 });
  const loopback = ["*.test", "*.localhost", "localhost"].map((name) => [name, "127.0.0.1"]);
  const names = [...Object.entries(hosts), ...loopback, ["*", "~NOTFOUND"]].map((rule) => `MAP ${rule.join(" ")}`);
  try {
    const context = await chromium.launchPersistentContext(folder, {
      executablePath: findChromium(),
      headless: true,
      ignoreDefaultArgs: ["--disable-extensions"],
      args: [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--ignore-certificate-errors",
        `--host-resolver-rules=${[...names, "EXCLUDE 127.0.0.1"].join(", ")}`,
        proxy ? `--proxy-server=${proxy}` : "--no-proxy-server",
        ...(extension ? [`--disable-extensions-except=${extension}`, `--load-extension=${extension}`] : []),
        ...args,
      ],
    });
    return { context, close: () => context.close().finally(remove) };
  } catch (error) {
    await remove();
    throw error;
  }
}
