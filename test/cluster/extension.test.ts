import { join } from "node:path";
import type { Page } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { withExtension } from "../browser/support/extension.ts";
import { startWeb } from "../browser/support/web.ts";
import { launchProfile } from "../support/chromium.ts";
import { podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { deployment } from "./support/workloads.ts";

const namespace = new Namespace("extension", "privileged");
const [SITE, OTHER] = ["http://web", "http://other"];

beforeAll(() => namespace.create(deployment("web"), deployment("other")));
afterAll(() => namespace.close());

async function visit(page: Page, address: string) {
  return (await page.goto(address)).json();
}

function socketResponse(page: Page) {
  return page.evaluate(
    () =>
      new Promise((resolve, reject) => {
        const socket = new WebSocket("ws://web/");
        socket.onopen = () => socket.send("hello");
        socket.onmessage = ({ data }) => resolve(data);
        socket.onerror = reject;
      }),
  );
}

/** The pods respond to every path with JSON that names them, so the bundle is read rather than run. */
const bundleBy = (page: Page) => page.evaluate(async () => (await (await fetch("/app/main.js")).json()).by);

test("a browser with the extension sees the laptop and its bundle, while another sees the cluster", async () => {
  const ana = await namespace.developer("ana");
  const [key, local] = [await ana.connect(), await ana.serve()];
  const dev = await startWeb(() => ({ body: '{ "by": "dev server" }' }));
  onTestFinished(dev.close);
  const setups = [
    { name: "Ana", sites: [SITE], key, redirects: [{ from: `${SITE}/app/(.*)`, to: `${dev.local}/$1` }] },
    { name: "Other", sites: [OTHER], key: "unused" },
  ];
  const settings = await ana.write("team.json", JSON.stringify({ version: 1, setups }));
  const [{ socks }] = await Promise.all([
    ana.status(),
    ana.run("intercept", "web", "--to", local.http),
    ana.run("extension", "--settings", settings),
  ]);

  // The connection's proxy stands in for an ingress: it adds no key.
  const proxy = `socks5://${socks}`;
  const tester = await withExtension({ proxy, extension: join(ana.home, "devtunnel-extension") });
  onTestFinished(tester.close);
  const teammate = await launchProfile({ proxy });
  onTestFinished(teammate.close);
  const [page, plain] = await Promise.all([tester.context.newPage(), teammate.context.newPage()]);

  await tester.choose("Ana");
  expect((await visit(page, OTHER)).headers).not.toHaveProperty("x-devtunnel-key");
  expect(await visit(page, SITE)).toMatchObject({ by: "ana" });
  expect([await socketResponse(page), await bundleBy(page)]).toEqual(["ana hello", "dev server"]);
  expect(dev.seen).toEqual([{ url: `${dev.local}/main.js`, method: "GET", key: undefined }]);
  expect([(await visit(plain, SITE)).by, await bundleBy(plain)]).toEqual([podOf("web"), podOf("web")]);

  await tester.switchOff();
  expect([(await visit(page, SITE)).by, await bundleBy(page)]).toEqual([podOf("web"), podOf("web")]);
  expect(await socketResponse(page)).toMatch(/^web-.* hello$/);
});
