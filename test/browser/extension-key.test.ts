import type { Page } from "playwright-core";
import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { type Browser, installExtension } from "./support/extension.ts";
import { startWeb, type Web } from "./support/web.ts";

const SHOP = "https://shop.test";
const OTHERS = [
  "https://other.test",
  "https://sub.shop.test",
  "https://shop.test:8443",
  "https://shop.test.other.test",
];
let web: Web;
let browser: Browser;

const fetched = (page: Page, address: string, init = {}) =>
  page.evaluate(async ([address, init]) => (await fetch(address, init)).text(), [address, init]);
const greeting = (page: Page, address: string) =>
  page.evaluate(
    (address) =>
      new Promise((resolve, reject) =>
        Object.assign(new WebSocket(address), { onmessage: ({ data }) => resolve(data), onerror: reject }),
      ),
    address,
  );
const keyedOrigins = () => [...new Set(web.seen.filter(({ key }) => key).map(({ url }) => new URL(url).origin))];

beforeAll(async () => {
  web = await startWeb(({ pathname, searchParams }, key = "none") => {
    const headers = { "access-control-allow-origin": "*" };
    const to = searchParams.get("to");
    if (pathname === "/go") return { status: 307, headers: { ...headers, location: to } };
    if (pathname === "/cached") return { body: key, headers: { "cache-control": "max-age=3600, immutable" } };
    if (pathname !== "/embeds") return { body: key, headers };
    return { body: `<script src="${to}/a.js"></script><img src="${to}/a.png"><iframe src="${to}/frame"></iframe>` };
  });
  const setups = [
    { name: "Ana", sites: [SHOP, "https://api.test"], key: "ana" },
    { name: "Wide", sites: ["https://*.shop.test"], key: "wide" },
    // The extension has access to the other sites too, so that only its rules keep the key from them.
    { name: "Others", sites: [...OTHERS, "http://shop.test"], key: "others" },
    { name: "Plain and wide", sites: ["http://*.shop.test"], key: "others" },
  ];
  browser = await installExtension({ setups }, { hosts: web.hosts });
});
afterAll(async () => {
  await browser?.close();
  web?.close();
});
beforeEach(async () => {
  for (const page of browser.context.pages()) if (page.url().startsWith("http")) await page.close();
  await browser.choose("Ana");
  web.seen.length = 0;
});

test("pages, assets, frames, fetches and WebSockets of the chosen sites carry the key, until it is off", async () => {
  const page = await browser.open(`${SHOP}/embeds?to=${SHOP}`);
  expect(await fetched(page, "https://api.test/", { method: "POST" })).toBe("ana");
  expect(await greeting(page, "wss://shop.test/socket")).toBe("ana");
  const requested = web.seen.filter(({ url }) => !url.endsWith("favicon.ico"));
  expect(requested.map(({ key }) => key)).toEqual(Array(6).fill("ana"));
  expect(await browser.badge()).toBe("ON");

  await browser.switchOff();
  expect([await fetched(page, "/"), await greeting(page, "wss://shop.test/")]).toEqual(["none", "none"]);
  expect(await browser.badge()).toBe("");
});

test("no key goes to another host, subdomain, port or scheme, directly or by a redirect", async () => {
  const page = await browser.open(SHOP);
  for (const other of OTHERS) {
    await page.goto(`${SHOP}/embeds?to=${other}`);
    expect(await fetched(page, `${other}/?${SHOP}/`)).toBe("none");
    expect(await fetched(page, `${SHOP}/go?to=${other}`)).toBe("none");
    expect(await greeting(page, other.replace("http", "ws"))).toBe("none");
  }
  for (const other of [...OTHERS, "http://shop.test"]) {
    await page.goto(`${SHOP}/go?to=${other}`);
    expect(await page.textContent("body")).toBe("none");
  }
  expect(keyedOrigins()).toEqual([SHOP]);
});

test("the key is there again after a detour through another site, as in a login", async () => {
  const page = await browser.open(`${SHOP}/go?to=https://login.test/go?to=${SHOP}/back`);
  expect(await page.textContent("body")).toBe("ana");
  expect(keyedOrigins()).toEqual([SHOP]);
});

test("a wildcard takes in subdomains and nothing else, and choosing it ends the set-up before", async () => {
  await browser.choose("Wide");
  const page = await browser.open(SHOP);
  const keys = await Promise.all([SHOP, ...OTHERS, "https://api.test"].map((site) => fetched(page, site)));
  expect(keys).toEqual(["wide", "none", "wide", "none", "none", "none"]);
  expect(await greeting(page, "wss://sub.shop.test/")).toBe("wide");
});

// Over http, because Chromium caches nothing from a server whose certificate it does not trust.
test.for(["Others", "Plain and wide"])("the cache never passes one version off as the other: %s", async (name) => {
  const cached = async () => fetched(await browser.open("http://shop.test"), `/cached?${name}`);
  await browser.switchOff();
  expect([await cached(), await cached()]).toEqual(["none", "none"]);
  expect(web.seen.filter(({ url }) => url.includes("/cached"))).toHaveLength(1);
  await browser.choose(name);
  expect(await cached()).toBe("others");
  await browser.switchOff();
  expect(await cached()).toBe("none");
});

test("switching reloads the site in front", async () => {
  const page = await browser.open(SHOP);
  // A real popup floats over the page. This one is a tab, so it is operated while the site's tab is active.
  await browser.popup.getByRole("switch").evaluate((toggle: HTMLElement) => toggle.click());
  await expect.poll(() => page.textContent("body")).toBe("none");
});
