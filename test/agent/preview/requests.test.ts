import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { MAX_CONNECTIONS_PER_LINK } from "../../../src/agent/preview/previews.ts";
import { GUESSES_PER_MINUTE } from "../../../src/shared/gateway/preview/site.ts";
import { parseLinkToken } from "../../../src/shared/protocol/preview/link-token.ts";
import { until } from "../../support/until.ts";
import { shop } from "../setup.ts";
import { developer, GATEWAYS, SINGLE, secretOf, visit, WILDCARD } from "./setup.ts";

async function opened(kind, previewUrl = SINGLE) {
  const logged = [];
  const sample = await shop({ log: (line) => logged.push(line) });
  const [gateway, ana] = await Promise.all([GATEWAYS[kind](sample.agent, previewUrl), developer(sample.agent)]);
  await ana.intercept();
  const link = await ana.link();
  return { sample, gateway, ana, link, logged, visitor: await visit(gateway, link.url) };
}

const respondingWith = (headers) => `/respond?${new URLSearchParams(headers)}`;
const closed = (stream) => new Promise((resolve) => stream.on("error", () => {}).once("close", resolve));

describe.each([
  ["relay", SINGLE],
  ["relay", WILDCARD],
  ["exposed", SINGLE],
  ["exposed", WILDCARD],
])("at the gateway %s with %s", (kind, previewUrl) => {
  test("a link carries requests, events and WebSockets with the key, until it is revoked", async () => {
    const { sample, gateway, ana, link, logged, visitor } = await opened(kind, previewUrl);
    expect(visitor.entry).toMatchObject({ status: 302, headers: { location: "/", "referrer-policy": "no-referrer" } });
    expect(visitor.entry.headers["set-cookie"][0]).toMatch(/; HttpOnly; SameSite=Lax$/);
    expect((await visitor.get("/assets/app.js")).text).toContain("ran");
    const body = "x".repeat(1 << 20);
    expect(await visitor.echo("/echo?a=1", { method: "POST", body })).toMatchObject({ url: "/echo?a=1", body });
    expect((await visitor.get("/", { method: "HEAD" })).status).toBe(200);

    const [events, socket] = [await visitor.send("/events"), await visitor.socket()];
    expect(String(await once(events, "data"))).toBe("data: first\n\n");
    socket.send("hello");
    expect(String((await once(socket, "message"))[0])).toBe("echo hello");
    for (const { headers } of ana.app.requests) {
      expect(headers).toMatchObject({ host: visitor.host, "x-devtunnel-key": "ana", baggage: "devtunnel-key=ana" });
    }

    await Promise.all([closed(events), closed(socket), ana.previews("revoke", { id: link.id })]);
    expect(await visitor.get()).toMatchObject({ status: 410, reason: "revoked" });
    expect((await visit(gateway, link.url)).entry.reason).toBe("revoked");
    await expect(visitor.socket()).rejects.toThrow("410");
    const elsewhere = [ana.app.requests, logged, gateway.logged, await sample.service("devtunnel-preview-shop")];
    expect(JSON.stringify(elsewhere)).not.toContain(secretOf(link.url));
  });

  test("a visitor reaches the one endpoint with the one key, and none of the gateway's routes", async () => {
    const { sample, gateway, ana, visitor } = await opened(kind, previewUrl);
    const bo = await developer(sample.agent, "bo");
    await bo.intercept("products", "bo");
    const seen = await visitor.echo("http://reviews.shop/echo?devtunnel%2Dkey=bo&a=1&sd-routing-key=bo", {
      headers: {
        ...(previewUrl === SINGLE && { host: "reviews.shop" }),
        "x-devtunnel-key": "bo",
        "uberctx-sd-sandbox": "bo",
        baggage: "devtunnel-key=bo, user=7,sd-workspace=bo",
        tracestate: "devtunnel-key=bo",
        cookie: `devtunnel-key=bo; ${visitor.cookie}; cart=3; X-Playpen-Session=bo`,
        connection: "x-devtunnel-key, baggage-too",
        "x-forwarded-host": "bo",
        forwarded: "host=bo",
      },
    });
    expect(seen).toMatchObject({
      url: "/echo?a=1",
      headers: { host: visitor.host, cookie: "cart=3", baggage: "user=7,devtunnel-key=ana" },
    });
    expect(JSON.stringify(seen.headers)).not.toMatch(/\bbo\b/);
    expect(bo.app.requests).toEqual([]);

    const authorization = `Bearer ${gateway.issue("cy")}`;
    for (const url of ["/healthz", "/v1/clusters"]) {
      expect(await visitor.echo(url, { headers: { authorization } })).toMatchObject({ url });
    }
    await expect(visitor.socket("/v1/tunnel?namespace=shop")).rejects.toThrow("401");
    expect(ana.app.requests.at(-1).url).toBe("/v1/tunnel?namespace=shop");
    expect(await visitor.raw("GET /", "connection: upgrade\r\nupgrade: h2c\r\n\r\n")).toMatch(/^HTTP\/1.1 400/);
    expect(await visitor.raw("CONNECT reviews.shop:80", "\r\n")).toBe("");
  });
});

test.each(["relay", "exposed"])(
  "at the gateway %s, no second request gets past in a body or an upgrade",
  async (kind) => {
    const { ana, visitor } = await opened(kind);
    const second = "GET /second HTTP/1.1\r\nhost: a\r\nx-devtunnel-key: ana\r\n\r\n";
    await visitor.raw(
      "GET /one",
      `connection: close, content-length\r\ncontent-length: ${second.length}\r\n\r\n${second}`,
    );
    const chunks = `${second.length.toString(16)}\r\n${second}\r\n0\r\n\r\n`;
    await visitor.raw("GET /two", `connection: close\r\ntransfer-encoding: chunked\r\n\r\n${chunks}`);
    await visitor.raw("GET /refused", `connection: upgrade\r\nupgrade: websocket\r\n\r\n${second}`);
    const got = ana.app.requests.map(({ url, body }) => [url, body]);
    expect(got).toEqual([
      ["/one", second],
      ["/two", second],
    ]);
    expect(await visitor.get("/drop")).toMatchObject({ status: 502 });
  },
);

test("redirects to the Service stay on the link, and cookies and caching stay within it", async () => {
  const { gateway, link, visitor } = await opened("relay");
  const locationOf = async (location) =>
    (await visitor.get(respondingWith({ status: 302, location }))).headers.location;
  for (const own of [
    "http://products",
    "//products.shop:8080",
    "https://products.shop.svc.cluster.local",
    "http://localhost:8000",
  ]) {
    expect(await locationOf(`${own}/cart?a=1#b`)).toBe("/cart?a=1#b");
  }
  expect(await locationOf("http://products//elsewhere.test")).toBe("/.//elsewhere.test");
  for (const other of ["https://products.example/", "http://reviews/", "http://localhost:9000/", "../up"]) {
    expect(await locationOf(other)).toBe(other);
  }
  expect((await visit(gateway, `${link.url}/cart?a=1`)).entry.headers.location).toBe("/cart?a=1");
  expect((await visit(gateway, `${link.url}//elsewhere.test`)).entry.headers.location).toBe("/.//elsewhere.test");

  const { headers } = await visitor.get(
    respondingWith([
      ["set-cookie", "a=1; Domain=products.shop; Path=/"],
      ["set-cookie", "b=2"],
      ["set-cookie", "devtunnel-preview=other"],
      ["cache-control", "public, max-age=31536000"],
      ["strict-transport-security", "max-age=1"],
    ]),
  );
  expect(headers).toMatchObject({ "set-cookie": ["a=1; Path=/", "b=2"], "cache-control": "private, no-cache" });
  expect(headers).not.toHaveProperty("strict-transport-security");
  expect((await visitor.get("/sw.js", { headers: { "service-worker": "script" } })).reason).toBe("unsupported");
});

test("a key that a link names neither reaches the app nor replaces the link's own", async () => {
  const { gateway, link } = await opened("relay");
  const visitor = await visit(gateway, `${link.url};key=bo/cart;v=2?a=1`);
  expect(visitor.entry.headers.location).toBe("/cart;v=2?a=1");
  expect((await visitor.echo()).headers["x-devtunnel-key"]).toBe("ana");
});

test("under a wildcard a link works on its own host only, and a host without its link gets a page", async () => {
  const { gateway, ana, link, visitor } = await opened("relay", WILDCARD);
  const other = new URL((await ana.link()).url).host;
  expect(other).not.toBe(visitor.host);
  expect(visitor.host).not.toContain(secretOf(link.url));
  expect((await visitor.get("/", { headers: { host: other } })).reason).toBe("unknown");
  expect((await visit(gateway, link.url.replace(visitor.host, other))).entry.reason).toBe("unknown");
  expect((await visit(gateway, `http://${other}/healthz`)).entry.reason).toBe("no-link");
  expect((await visit(gateway, "http://tunnel.preview.test/healthz")).entry.status).toBe(200);
});

test("guessing is cut off, and keeps no visitor from a good link", async () => {
  const { gateway, ana, link, visitor } = await opened("relay");
  const reasonOf = async (url) => (await visit(gateway, url)).entry.reason;
  const wrong = link.url.replace(secretOf(link.url), "a".repeat(26));
  for (let n = 0; n < GUESSES_PER_MINUTE; n++) expect(await reasonOf(wrong)).toBe("unknown");
  expect(await reasonOf(wrong)).toBe("too-many-guesses");
  expect(await reasonOf(`${SINGLE}/_devtunnel/short`)).toBe("too-many-guesses");
  expect((await visitor.get()).status).toBe(200);
  expect((await visit(gateway, (await ana.link()).url)).entry.status).toBe(302);
  expect(gateway.logged.filter((line) => line.includes("unknown preview links"))).toHaveLength(1);
});

test("a link says that the laptop is away, takes no other laptop's key, and works when its own is back", async () => {
  const { sample, ana, visitor } = await opened("exposed");
  ana.mux.close();
  await until(async () => (await visitor.get()).reason === "laptop-away");
  expect(await visitor.get()).toMatchObject({ status: 503, text: expect.stringContaining("on ana's laptop,") });
  await (await developer(sample.agent, "bo")).intercept("reviews", "ana");
  expect((await visitor.get()).reason).toBe("laptop-away");
  await (await developer(sample.agent)).intercept();
  expect((await visitor.get()).text).toContain("The laptop's version");
});

test("an open WebSocket is cut when its link expires", async () => {
  const { gateway, ana } = await opened("relay");
  // On a slow machine a link may expire before it is opened. The next one lasts longer.
  const open = async (lifeMs) => {
    const visitor = await visit(gateway, (await ana.link({ lifeMs })).url);
    const socket = await visitor.socket().catch(() => undefined);
    return socket ? { visitor, socket } : open(2 * lifeMs);
  };
  const { visitor, socket } = await open(1000);
  await closed(socket);
  expect(await visitor.get()).toMatchObject({ status: 410, reason: "expired" });
});

test("a link outlives the relay and the agent, and a revoked one stays dead", async () => {
  const { sample, gateway, ana, link, visitor } = await opened("relay");
  const revoked = await ana.link();
  await ana.previews("revoke", { id: revoked.id });
  await gateway.restart();
  await until(async () => (await visitor.get()).status === 200);

  await sample.agent.kill();
  await until(async () => (await visitor.get()).reason === "cluster-away");
  const successor = await sample.addAgent();
  await gateway.attach(successor);
  const back = await developer(successor);
  await back.intercept();
  expect((await visitor.get()).status).toBe(200);
  expect((await visit(gateway, revoked.url)).entry.reason).toBe("revoked");

  const { links } = await back.previews("list", {});
  expect(links).toMatchObject([{ id: link.id, state: "active" }]);
  const second = await visit(gateway, links[0].url);
  expect([(await second.get()).status, (await visitor.get()).status]).toEqual([200, 200]);
  await back.previews("revoke", { id: link.id });
  expect([(await second.get()).reason, (await visitor.get()).reason]).toEqual(["revoked", "revoked"]);
});

test("past its limit of open requests a link is busy, until visitors leave", async () => {
  const { sample, link, visitor } = await opened("relay");
  const token = parseLinkToken(link.url.split("/").at(-1));
  const gateway = { previewUrl: SINGLE, locator: token.locator, namespaces: "all" };
  const links = sample.agent.process.previews.serveAt("exposed", async () => gateway);
  await Promise.all(Array.from({ length: MAX_CONNECTIONS_PER_LINK - 1 }, () => links.connect(token)));
  const last = await visitor.send("/events");
  expect([last.statusCode, (await visitor.get()).reason]).toEqual([200, "busy"]);
  last.destroy();
  // The limit is one request, so each response shows that the previous request was released.
  for (let n = 0; n < 3; n++) await until(async () => (await visitor.get()).status === 200);
});
