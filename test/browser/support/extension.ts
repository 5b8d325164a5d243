import { execFile } from "node:child_process";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Page } from "playwright-core";
import { launchProfile, type ProfileOptions } from "../../support/chromium.ts";
import { CLI } from "../../support/cli.ts";

/** A profile that has loaded the extension in `options.extension`, with the popup open in a tab. */
export async function withExtension(options: ProfileOptions) {
  const { context, close } = await launchProfile(options);
  const worker = context.serviceWorkers()[0] ?? (await context.waitForEvent("serviceworker"));
  const popup = await context.newPage();
  await popup.goto(new URL("popup.html", worker.url()).href);
  await popup.locator("#home").waitFor();

  const until = async (status: string) => {
    await popup.getByRole("status").getByText(status, { exact: true }).waitFor();
  };
  const refresh = async () => {
    await popup.bringToFront();
    await popup.reload();
    await popup.locator("#home").waitFor();
  };
  return {
    context,
    popup,
    worker,
    close,
    until,
    refresh,
    badge: () => popup.evaluate(() => chrome.action.getBadgeText({})),
    async choose(name: string) {
      await popup.bringToFront();
      await popup.getByRole("radio", { name, exact: true }).click();
      await until(`On: ${name}`);
    },
    async switchOff() {
      await refresh();
      if (await popup.getByRole("switch").isChecked()) await popup.getByRole("switch").click();
      await until("Off");
    },
    async open(address: string) {
      const page = await context.newPage();
      await page.goto(address);
      return page;
    },
  };
}

/** The same for what `devtunnel extension` writes, with `settings` baked in, and access to the hosts in `granted`. */
export async function installExtension(
  settings: object | undefined,
  { granted = [], ...options }: ProfileOptions & { granted?: string[] },
) {
  const cwd = await mkdtemp(join(tmpdir(), "devtunnel-extension-"));
  if (settings) await writeFile(join(cwd, "team.json"), JSON.stringify({ version: 1, ...settings }));
  const flags = settings ? ["--settings", "team.json"] : [];
  await promisify(execFile)(process.execPath, [CLI, "extension", ...flags], { cwd });
  const extension = join(cwd, "devtunnel-extension");
  const manifest = JSON.parse(await readFile(join(extension, "manifest.json"), "utf8"));
  manifest.host_permissions.push(...granted);
  await writeFile(join(extension, "manifest.json"), JSON.stringify(manifest));
  const browser = await withExtension({ ...options, extension });
  return { ...browser, close: () => browser.close().finally(() => rm(cwd, { recursive: true })) };
}

export type Browser = Awaited<ReturnType<typeof installExtension>>;

/** Saves a light and a dark picture, if `DEVTUNNEL_TEST_SCREENSHOTS` names a folder. */
export async function screenshot(page: Page, name: string) {
  const folder = process.env.DEVTUNNEL_TEST_SCREENSHOTS;
  if (!folder) return;
  for (const colorScheme of ["dark", "light"] as const) {
    await page.emulateMedia({ colorScheme });
    await page.locator("body").screenshot({ path: join(folder, `${name}-${colorScheme}.png`), animations: "disabled" });
  }
}
