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

/** The program that `DEVTUNNEL_TEST_CHROMIUM` names, or else the Chromium on PATH. */
function findChromium(): string {
  const onPath = (process.env.PATH ?? "").split(delimiter).flatMap((folder) => NAMES.map((name) => join(folder, name)));
  const found = process.env.DEVTUNNEL_TEST_CHROMIUM || onPath.find(canRun);
  if (!found) throw new Error("Chromium is not on PATH. Install it, or name it in DEVTUNNEL_TEST_CHROMIUM.");
  return found;
}

export interface ProfileOptions {
  /** The folder of an unpacked extension to load. */
  extension?: string;
  /** Where names lead, such as `{ "*.shop.example:80": "127.0.0.1:8080" }`. */
  hosts?: Record<string, string>;
  /** Such as `socks5://127.0.0.1:1080`. It gets all but loopback requests, and resolves their names. */
  proxy?: string;
  args?: string[];
}

export interface Profile {
  context: BrowserContext;
  close(): Promise<void>;
}

/**
 * Headless Chromium with a fresh profile. Names under `.test` and `.localhost` lead to 127.0.0.1, no name outside
 * `hosts` resolves, and every certificate is accepted.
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
