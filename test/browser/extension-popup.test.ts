import { afterAll, beforeAll, expect, test } from "vitest";
import { type Browser, installExtension, screenshot } from "./support/extension.ts";
import { startWeb, type Web } from "./support/web.ts";

// One person's first day with an extension that has no settings baked in. Each test goes on from the one before.

const SHOP = "https://staging.shop.test";
/** The extensions page cannot grant this, so it is there from the start. */
const SOCKETS = "wss://staging.shop.test/*";
const TEAM = {
  version: 1,
  team: "Shop team",
  setups: [
    {
      name: "Local front end",
      sites: [SHOP],
      key: "checkout-v2",
      redirects: [{ from: "https://cdn.shop.test/app/(.*)", to: "http://localhost:5173/$1" }],
    },
    { name: "Zoë's <b>search</b>", sites: [SHOP], key: "search" },
  ],
};
let web: Web;
let browser: Browser;

const notice = () => browser.popup.getByRole("alert").innerText();
const click = (name: string) => browser.popup.getByRole("button", { name }).click();
const teamFile = (buffer: Buffer) => ({ name: "team.json", mimeType: "application/json", buffer });

async function keyAtShop() {
  const page = await browser.open(SHOP);
  return page.textContent("body").finally(() => page.close());
}

/** Headless Chromium cannot show the permission prompt, so access is granted beforehand on the extensions page. */
async function agreeTo(...hosts: string[]) {
  const page = await browser.open("chrome://extensions");
  const id = new URL(browser.worker.url()).host;
  for (const host of hosts) {
    await page.evaluate(([id, host]) => chrome.developerPrivate.addHostPermission(id, host), [id, host]);
  }
  await page.close();
}

beforeAll(async () => {
  web = await startWeb((_, key = "none") => ({ body: key }));
  browser = await installExtension(undefined, { hosts: web.hosts, granted: [SOCKETS] });
});
afterAll(async () => {
  await browser?.close();
  web?.close();
});

test("it starts off and empty, with access to no site", async () => {
  expect(await browser.popup.getByText("No set-ups yet").isVisible()).toBe(true);
  expect(await browser.popup.getByRole("switch").isDisabled()).toBe(true);
  expect((await browser.popup.evaluate(() => chrome.permissions.getAll())).origins).toEqual([SOCKETS]);
  await screenshot(browser.popup, "empty");
});

test("the form says what is wrong, and keeps what was typed", async () => {
  await click("New set-up");
  await browser.popup.getByLabel("Name").fill("Ana's laptop");
  await browser.popup.getByLabel(/^\s*Sites/).fill("staging.shop.test/cart");
  await browser.popup.getByLabel("Routing key").fill("ana-k3f9");
  await click("Add a redirect");
  await click("Save and switch on");
  await expect.poll(notice).toContain("Site 1 must be a site without a path");
  expect(await browser.popup.getByLabel("Name").inputValue()).toBe("Ana's laptop");
  await screenshot(browser.popup, "editor");
});

test("a half-filled form is there again when the popup reopens", async () => {
  await browser.popup.reload();
  await expect.poll(() => browser.popup.getByLabel("Routing key").inputValue()).toBe("ana-k3f9");
});

test("a set-up waits for access to its sites, and gets no more than those", async () => {
  await browser.popup.getByLabel(/^\s*Sites/).fill("staging.shop.test");
  await click("Save and switch on");
  await browser.until("Not in force: Ana's laptop");
  expect(await notice()).toContain("It needs access to staging.shop.test.");
  expect([await browser.badge(), await keyAtShop()]).toEqual(["!", "none"]);
  await screenshot(browser.popup, "access");

  await agreeTo(`${SHOP}/*`);
  await browser.refresh();
  if (await browser.popup.getByRole("alert").isVisible()) await click("Allow");
  await browser.until("On: Ana's laptop");
  expect([await browser.badge(), await keyAtShop()]).toEqual(["ON", "ana-k3f9"]);
  const { origins } = await browser.popup.evaluate(() => chrome.permissions.getAll());
  expect(origins.sort()).toEqual([`${SHOP}/*`, SOCKETS]);
});

test("an edit takes effect at once", async () => {
  await click("Edit Ana's laptop");
  await browser.popup.getByLabel("Routing key").fill("ana-2");
  await click("Save and switch on");
  await expect.poll(keyAtShop).toBe("ana-2");
});

test("a faulty settings file is refused with its line, and changes nothing", async () => {
  const faulty = JSON.stringify(TEAM, undefined, 2).replace('"sites"', '"site"');
  await browser.popup.locator("#file").setInputFiles(teamFile(Buffer.from(faulty)));
  await expect.poll(notice).toBe('team.json:7: unknown key "site" in setups[0]. Did you mean "sites"?');
  expect(await keyAtShop()).toBe("ana-2");
  await screenshot(browser.popup, "error");
});

test("settings saved as UTF-16 are imported, and their names stay text", async () => {
  const [tab] = await Promise.all([browser.context.waitForEvent("page"), click("Import settings")]);
  const [dialog] = await Promise.all([tab.waitForEvent("filechooser"), tab.getByText("Choose settings file").click()]);
  await dialog.setFiles(teamFile(Buffer.from(`\uFEFF${JSON.stringify(TEAM)}`, "utf16le")));
  await tab.getByText("Shop team").waitFor();
  await screenshot(tab, "import");
  await tab.close();

  await browser.refresh();
  await browser.choose("Zoë's <b>search</b>");
  expect(await keyAtShop()).toBe("search");

  await agreeTo("https://cdn.shop.test/*", "http://localhost:5173/*");
  await browser.choose("Local front end");
  await screenshot(browser.popup, "on");
});

test("taking access away shows on the badge", async () => {
  expect(await browser.badge()).toBe("ON");
  await browser.popup.evaluate(() => chrome.permissions.remove({ origins: ["https://cdn.shop.test/*"] }));
  await expect.poll(browser.badge).toBe("!");
  expect(await keyAtShop()).toBe("none");
});

test("removing the set-up that is on switches it off", async () => {
  await click("Remove them");
  await browser.until("Off");
  await browser.choose("Ana's laptop");
  await click("Edit Ana's laptop");
  await click("Delete");
  await browser.until("Off");
  expect([await browser.badge(), await keyAtShop()]).toEqual(["", "none"]);
});
