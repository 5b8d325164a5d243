// Preview links in real Chromium. One agent has a relay and is exposed, so each link has a URL at both.
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { startApp } from "../agent/preview/app.ts";
import { launchProfile, type Profile } from "../support/chromium.ts";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { BY_SELECTOR } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { apply } from "./support/sandbox-files.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, service } from "./support/workloads.ts";

const namespace = new Namespace("preview", "privileged");
let ana: Developer;
let app: Awaited<ReturnType<typeof startApp>>;
let elsewhere: typeof app;
let visitor: Profile;
let teammate: Profile;
let key: string;
let link: { id: string; url: string; directUrl: string };

const tokenOf = (url: string) => url.split("/_devtunnel/")[1];

const intercept = (name: string, ...flags: string[]) =>
  ana.json("intercept", name, "--to", `127.0.0.1:${app.port}`, "--no-check-callers", ...flags);

async function runRelay(previewUrl: string) {
  const flags = ["-n", namespace.name, "--expose", "nodePort", "--preview-url", previewUrl];
  await namespace.apply((await ana.json("relay", "manifest", ...flags)).items);
}

async function open({ context }: Profile, url: string) {
  const page = await context.newPage();
  onTestFinished(() => page.close());
  await page.goto(url);
  return page;
}

async function showsTheLaptop(url: string) {
  const { origin } = new URL(url);
  const page = await open(visitor, url);
  expect([page.url(), await page.textContent("h1")]).toEqual([`${origin}/`, "The laptop's version"]);
  expect(await page.getAttribute("body", "data-script")).toBe("ran");
  await page.goto(`${origin}/respond?status=302&location=http://products/&set-cookie=cart=3;Domain=products`);
  expect(page.url()).toBe(`${origin}/`);

  const other = `http://elsewhere.test:${elsewhere.port}`;
  const seen = await page.evaluate(async (other) => {
    const message = (source) => new Promise((resolve) => (source.onmessage = ({ data }) => resolve(data)));
    const [events, socket] = [new EventSource("/events"), new WebSocket(`ws://${location.host}/socket`)];
    socket.onopen = () => socket.send("hello");
    const messages = await Promise.all([message(events), message(socket)]);
    await fetch(`${other}/fetched`, { mode: "no-cors", credentials: "include", referrerPolicy: "unsafe-url" });
    return {
      messages,
      color: getComputedStyle(document.querySelector("h1")).color,
      cookie: document.cookie,
      posted: await (await fetch("/v1/clusters", { method: "POST", body: "one" })).json(),
    };
  }, other);
  expect(seen).toMatchObject({
    messages: ["first", "echo hello"],
    color: "rgb(0, 128, 0)",
    cookie: "cart=3",
    posted: { body: "one", headers: { cookie: "cart=3", origin } },
  });
  await page.goto(`${origin}/respond?status=302&location=${other}/landed`);

  const secret = tokenOf(url).slice(-26);
  expect(new Set(app.requests.map(({ headers }) => headers["x-devtunnel-key"]))).toEqual(new Set([key]));
  expect(JSON.stringify(app.requests.splice(0))).not.toContain(secret);
  expect(elsewhere.requests.map(({ url }) => url)).toEqual(expect.arrayContaining(["/fetched", "/landed"]));
  expect(JSON.stringify(elsewhere.requests.splice(0))).not.toMatch(new RegExp(`${secret}|${key}|devtunnel`));

  const plain = await open(teammate, "http://shop.test/");
  expect(await plain.textContent("body")).toContain('"by":"products-');
  await plain.goto(origin);
  expect(await plain.textContent("h1")).toBe("This page needs a preview link");
}

describe.skipIf(!onLab)("preview links (needs node ports, and so the lab)", () => {
  beforeAll(async () => {
    const products = [deployment("products")[0], service("products", { spec: { type: "NodePort" } })];
    await namespace.create(products, deployment("frontend"));
    [ana, app, elsewhere] = await Promise.all([namespace.developer("ana"), startApp(), startApp()]);
    await runRelay("http://*.relay.test");
    const token = await ana.run("token", "create", "agent", "--role", "agent", "--clusters", "lab", "--in", "relay");
    await namespace.ready();
    await ana.run(
      ...["agent", "install", "--expose", "nodePort", "--relay-allow-plaintext"],
      ...["--relay", `ws://devtunnel-relay.${namespace.name}.svc:8443`],
      ...["--relay-token-file", await ana.write("agent.token", token.stdout)],
    );

    const node = (await namespace.get("pod/client")).status.hostIP;
    const { items } = await namespace.get("services", "devtunnel-relay", "devtunnel-agent", "products");
    const [relay, agent, shop] = items.map(({ spec }) => `${node}:${spec.ports[0].nodePort}`);
    const hosts = { "*relay.test": relay, "*.agent.test": agent, "shop.test": shop, [node]: node };
    [visitor, teammate] = await Promise.all([launchProfile({ hosts }), launchProfile({ hosts })]);
    key = await ana.connect();
    expect((await intercept("products")).via).toBe("pod");
    [link] = await ana.json("preview");
  }, 400_000);
  afterAll(async () => {
    await Promise.all([visitor, teammate, app, elsewhere].map((each) => each?.close()));
    await namespace.close();
  });

  test("through a relay with a wildcard domain", async () => {
    expect(link.url).toMatch(/^http:\/\/\w{24}\.relay\.test\//);
    await showsTheLaptop(link.url);
  });

  test("at an exposed agent's own node port", async () => {
    expect(link.directUrl).toMatch(/^http:\/\/[\d.]+:\d+\//);
    await showsTheLaptop(link.directUrl);
  });

  test("a link can open another Service, and on a single host replaces the link before it", async () => {
    const [{ directUrl }] = await ana.json("preview", "frontend", "--path", "/next?host=products/echo");
    expect(await (await open(visitor, directUrl)).textContent("body")).toContain('"by":"frontend-');
    expect(app.requests).toMatchObject([{ url: "/echo/", headers: { "x-devtunnel-key": key } }]);
  });

  test("a link opens a Service that is diverted by the selector", async () => {
    await intercept("frontend", ...BY_SELECTOR);
    const [{ url }] = await ana.json("preview", "frontend");
    expect(await (await open(visitor, url)).textContent("h1")).toBe("The laptop's version");
    await ana.run("leave", "frontend");
  });

  test("a sandbox's comment has a link, which dies with the sandbox", async () => {
    const virtual = [{ workload: { kind: "Deployment", namespace: namespace.name, name: "frontend" } }];
    const endpoints = [{ name: "web", target: `http://frontend.${namespace.name}.svc` }];
    const { routingKey } = await apply(ana, "sandbox", {
      name: "pr",
      spec: { virtual, defaultRouteGroup: { endpoints } },
    });
    const { stdout } = await ana.run("sandbox", "get", "pr", "-o", "markdown");
    const page = await open(visitor, /\[Open web\]\((.*?)\)/.exec(stdout)[1]);
    expect(await page.textContent("body")).toContain(routingKey);
    await ana.run("sandbox", "delete", "pr");
    await page.reload();
    expect(await page.textContent("main")).toContain("Its sandbox, pr, was deleted.");
  });

  test("after a restart of both, the same token works on a relay's single host and an agent's wildcard", async () => {
    const logs = await namespace.kubectl("logs", "--selector", "devtunnel/role in (agent,relay)", "--tail", "-1");
    expect(logs).toContain(`made the preview link ${link.id}`);
    expect(logs + JSON.stringify(await namespace.get("services"))).not.toContain(tokenOf(link.url).slice(-26));

    await runRelay("http://relay.test");
    await namespace.ready();
    await ana.run("agent", "install", "--expose", "nodePort", "--preview-url", "http://*.agent.test");
    await namespace.ready();
    const isBack = async () =>
      (await ana.json("preview", "list")).find(({ id, state }) => id === link.id && state === "active");
    const listed = await until(isBack, EVENTUALLY);
    link.url = `http://relay.test/_devtunnel/${tokenOf(link.url)}`;
    link.directUrl = `${new URL(listed.directUrl).origin}/_devtunnel/${tokenOf(link.directUrl)}`;
    expect(link.directUrl).toMatch(/^http:\/\/\w{24}\.agent\.test\//);
    await showsTheLaptop(link.url);
    await showsTheLaptop(link.directUrl);
  });

  test("revoking cuts an open WebSocket, and a dead link says why", async () => {
    const [{ url }] = await ana.json("preview");
    const page = await open(visitor, link.directUrl);
    await page.evaluate(() => {
      const socket = new WebSocket(`ws://${location.host}/socket`);
      socket.onclose = () => (document.title = "Cut");
      return new Promise((resolve) => (socket.onopen = resolve));
    });
    await ana.run("preview", "revoke", link.id);
    await page.waitForFunction(() => document.title === "Cut");
    await page.reload();
    expect(await page.textContent("h1")).toBe("This preview link was revoked");

    await ana.run("disconnect");
    await page.goto(url);
    expect(await page.textContent("h1")).toBe("The developer's laptop is away");
    const folder = process.env.DEVTUNNEL_TEST_SCREENSHOTS;
    if (folder) await page.screenshot({ path: join(folder, "preview-laptop-away.png") });

    await ana.run("agent", "uninstall");
    expect((await namespace.get("services", "--selector", "devtunnel/role=preview")).items).toEqual([]);
  });
});
