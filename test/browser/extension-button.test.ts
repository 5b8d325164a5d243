import { setTimeout as delay } from "node:timers/promises";
import type { Page } from "playwright-core";
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from "vitest";
import { commentedLink } from "../cli/preview/comment.ts";
import { type Browser, installExtension, screenshot } from "./support/extension.ts";
import { startWeb, type Web } from "./support/web.ts";

const SHOP = "https://shop.test";
const PULL = "https://code.test/acme/shop/pull/12";
const BUILD = "https://builds.test/pr-12/";
const PULL_PAGE = `<meta name="color-scheme" content="light dark">
  <body style="width: 560px; margin: 0; padding: 8px 24px; font: 14px/1.8 system-ui">
  <h2>Shorten the checkout #12</h2>
  <p id="comment">The build is ready: <a href="${BUILD}">builds.test/pr-12</a></p>
  <p>Not ours: <a href="https://builds.test.other.test/pr-12/">a look-alike</a>,
    <a href="https://builds.test@other.test/pr-12/">another</a>, <a href="https://builds.test/uploads/">a folder</a></p>`;
const SETTINGS = {
  pullRequests: {
    pages: ["https://code.test/acme/*/pull/*"],
    builds: [
      {
        link: "https://builds.test/pr-{number}/",
        name: "build {number}",
        sites: [SHOP],
        redirects: [{ from: `${SHOP}/app/(.*)`, to: "https://builds.test/pr-{number}/$1" }],
      },
      {
        link: "https://{id}.preview.test/_devtunnel/{token};key={key}",
        name: "sandbox {key}",
        sites: [SHOP],
        key: "{key}",
      },
    ],
  },
};
let web: Web;
let browser: Browser;
let page: Page;

const buttons = () => page.locator("[data-devtunnel]");

/** The buttons' shadow roots are closed, so they are read as a screen reader would. */
async function labels() {
  const session = await browser.context.newCDPSession(page);
  const { nodes } = await session.send("Accessibility.getFullAXTree");
  await session.detach();
  return nodes.filter(({ role }) => role?.value === "button").map(({ name }) => name?.value);
}

/** Clicks as a person does: some time after the button has appeared, and on whatever element is on top. */
async function press(index = 0) {
  await delay(1500);
  const { x, y, width, height } = await buttons().nth(index).boundingBox();
  await page.mouse.click(x + width / 2, y + height / 2);
}

async function shopShows() {
  const shop = await browser.open(SHOP);
  const shown = await shop.evaluate(() => [document.body.textContent, window.bundle]);
  await shop.close();
  await page.bringToFront();
  return shown;
}

/** Sends a message from the content script's own world, as a page that had taken it over could. */
async function sendAsButton(message: object) {
  const session = await browser.context.newCDPSession(page);
  const worlds = [];
  session.on("Runtime.executionContextCreated", ({ context }) => worlds.push(context));
  await session.send("Runtime.enable");
  const { result } = await session.send("Runtime.evaluate", {
    contextId: worlds.find(({ origin }) => origin.startsWith("chrome-extension:")).id,
    expression: `chrome.runtime.sendMessage(${JSON.stringify(message)})`,
    awaitPromise: true,
    returnByValue: true,
  });
  return result.value;
}

beforeAll(async () => {
  web = await startWeb(({ hostname, pathname }, key = "none") => {
    if (pathname.endsWith(".js")) return { body: `bundle = "${hostname}${pathname}"` };
    if (hostname === "shop.test") return { body: `${key}<script src="/app/main.js"></script>` };
    return { body: PULL_PAGE, headers: { "content-security-policy": "script-src 'none'; style-src-elem 'self'" } };
  });
  browser = await installExtension(SETTINGS, { hosts: web.hosts });
});
afterAll(async () => {
  await browser?.close();
  web?.close();
});
beforeEach(async () => {
  await browser.switchOff();
  page = await browser.open(PULL);
  await expect.poll(labels).toEqual(["Switch to build 12"]);
});
afterEach(() => page.close());

test("one click switches to the build, and another switches off", async () => {
  await press();
  await expect.poll(labels).toEqual(["Using build 12"]);
  expect(await shopShows()).toEqual(["none", "builds.test/pr-12/main.js"]);
  expect(await browser.badge()).toBe("ON");

  await press();
  await expect.poll(labels).toEqual(["Switch to build 12"]);
  expect(await shopShows()).toEqual(["none", "shop.test/app/main.js"]);
});

test("a link that is added later gets a button, which follows the popup and the link", async () => {
  const url = `https://k7.preview.test/_devtunnel/${"a".repeat(50)}/cart`;
  const comment = `<p><a id="late" href="${commentedLink({ type: "sandbox", url, key: "checkout" })}">Open web</a></p>`;
  await page.locator("#comment").evaluate((first, comment) => first.insertAdjacentHTML("afterend", comment), comment);
  await expect.poll(() => buttons().count()).toBe(2);
  await press(1);
  await expect.poll(labels).toContain("Using sandbox checkout");
  expect(await shopShows()).toEqual(["checkout", "shop.test/app/main.js"]);
  await screenshot(page, "button");

  await browser.switchOff();
  await page.bringToFront();
  await expect.poll(labels).toContain("Switch to sandbox checkout");
  await page.locator("#late").evaluate((link) => link.setAttribute("href", "https://other.test/"));
  await expect.poll(labels).toEqual(["Switch to build 12"]);
});

test("only pull request pages have buttons, also when the site moves between pages without loading", async () => {
  const moveTo = (address: string) =>
    page.evaluate((address) => {
      history.pushState({}, "", address);
      document.body.append("moved");
    }, address);
  await moveTo("https://code.test/stranger/shop/pull/12");
  await expect.poll(labels).toEqual([]);
  expect(await sendAsButton({ call: "press", address: BUILD, on: true })).toEqual({ result: [] });
  expect(await browser.badge()).toBe("");
  await moveTo(`${PULL}/files`);
  await expect.poll(labels).toEqual(["Switch to build 12"]);
});

test("a page can neither click the button nor reach or restyle it", async () => {
  await delay(1500);
  const before = await buttons().screenshot();
  const reach = await buttons().evaluate((host: HTMLElement) => {
    host.click();
    host.dispatchEvent(new MouseEvent("click", { bubbles: true, composed: true }));
    host.style.cssText = "opacity: 0 !important; position: fixed !important; inset: 0 !important; scale: 9 !important";
    return [host.shadowRoot, typeof window.chrome?.runtime?.sendMessage];
  });
  expect(reach).toEqual([null, "undefined"]);
  expect((await buttons().screenshot()).equals(before)).toBe(true);
  expect(await browser.badge()).toBe("");
});

test.for([
  ["faded", "opacity: 0.02"],
  ["enlarged", "transform: rotate(1deg) scale(1.5)"],
  ["masked", "mask-image: linear-gradient(transparent, transparent)"],
])("a click does nothing while the button is %s", async ([, style]) => {
  await page.locator("#comment").evaluate((comment, style) => Object.assign(comment.style, { cssText: style }), style);
  await press();
  await expect.poll(labels).toEqual(["Moved or covered: click again"]);
  expect(await browser.badge()).toBe("");
});

test("a click through something that covers the button does nothing", async () => {
  await page.evaluate(() => {
    const cover = document.body.appendChild(document.createElement("div"));
    cover.style.cssText = "position: fixed; inset: 0; background: white; pointer-events: none";
  });
  await press();
  await expect.poll(labels).toEqual(["Moved or covered: click again"]);
  expect(await browser.badge()).toBe("");
});

test("a button that is moved just before the click does nothing", async () => {
  await page.locator("#comment").evaluate((comment) => {
    addEventListener("pointerdown", () => Object.assign(comment.style, { paddingLeft: "5px" }));
  });
  await press();
  await expect.poll(labels).toEqual(["Moved or covered: click again"]);
  expect(await browser.badge()).toBe("");
});

test("the service worker checks the target again, and takes none of the popup's calls from a page", async () => {
  expect(await sendAsButton({ call: "press", address: "https://other.test/pr-12/", on: true })).toEqual({
    error: "Your team's settings do not allow this link.",
  });
  expect(await sendAsButton({ call: "save", setup: { name: "Mine", sites: [SHOP], key: "page" } })).toEqual({
    error: "A page cannot ask for that.",
  });
  expect(await shopShows()).toEqual(["none", "shop.test/app/main.js"]);
});
