import { expect, onTestFinished, test, vi } from "vitest";
import { permanentDenial } from "../../../src/agent/preview/link-status.ts";
import { MAX_LINKS } from "../../../src/agent/preview/store.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { previewCalls } from "../../../src/shared/protocol/preview/calls.ts";
import { workload } from "../../cli/sandbox/files.ts";
import { sandboxShop } from "../../cli/sandbox/setup.ts";
import { relay, tunnelTo } from "../../relay/setup.ts";
import { localServer } from "../../support/loopback.ts";
import { ruleFor } from "../../support/rules.ts";
import { until } from "../../support/until.ts";
import { shop } from "../setup.ts";
import { developer, GATEWAYS, SINGLE, visit } from "./setup.ts";

const WEB = { name: "web", target: "http://frontend.shop.svc/cart" };
const PR = { type: "sandbox", name: "pr" };
const forked = (endpoints = [WEB]) => ({
  labels: { team: "a" },
  forks: [{ name: "products", forkOf: workload("products"), customizations: { images: [{ image: "forked" }] } }],
  defaultRouteGroup: { endpoints },
});

async function intercepting(options = {}) {
  const sample = await shop(options);
  const ana = await developer(sample.agent);
  await ana.intercept();
  return { sample, ana };
}

test("a link may enter at another Service, from which the key travels on", async () => {
  const { sample, ana } = await intercepting();
  const gateway = await GATEWAYS.relay(sample.agent);
  const link = await ana.link({ service: "frontend" });
  expect(link.url).toMatch(new RegExp(`^http://127.0.0.1:${gateway.port}/_devtunnel/\\w{50}$`));
  expect((await (await visit(gateway, link.url)).get()).text).toMatch(/^frontend.*The laptop's version/s);
});

test("where nothing serves links, the refusal says how to get that", async () => {
  const { sample, ana } = await intercepting();
  const hinting = (text) => ({ hint: expect.stringContaining(text) });
  await expect(ana.link()).rejects.toMatchObject(hinting("agent install --expose"));
  for (const exposure of [{}, { kind: "ingress", host: "a.test", pathPrefix: "/dt" }, { previewUrl: "none" }]) {
    await GATEWAYS.exposed(sample.agent, undefined, exposure);
    await expect(ana.link()).rejects.toMatchObject(hinting("--preview-url"));
  }
  for (const options of [{ previewUrl: "none" }, { pathPrefix: "/dt" }]) {
    await (await relay(options)).attach(sample.agent);
    await expect(ana.link()).rejects.toMatchObject(hinting("Run the relay with --preview-url"));
  }
  await GATEWAYS.exposed(sample.agent, undefined, { kind: "ingress", host: "a.test", tlsSecret: "tls" });
  expect((await ana.link()).url).toMatch(/^https:\/\/a\.test\/_devtunnel\//);
});

test("what is ambiguous, misspelt or no place for a link is refused", async () => {
  const { sample, ana } = await intercepting();
  const gateway = await GATEWAYS.exposed(sample.agent, SINGLE);
  const visitor = await visit(gateway, (await ana.link({ service: "frontend" })).url);
  await expect((await developer(sample.agent, "bo")).link()).rejects.toThrow("You have no intercept");
  await expect(ana.link({ service: "fronted" })).rejects.toMatchObject({ hint: expect.stringContaining("frontend") });
  await expect(ana.link({ service: "devtunnel-preview-shop" })).rejects.toThrow("devtunnel's own");
  await expect(ana.link({ port: "81" })).rejects.toThrow('no port "81"');
  await ana.intercept("reviews");
  await expect(ana.link()).rejects.toThrow("several Services");
  await ana.intercept("reviews", "other");
  await expect(ana.link({ service: "frontend" })).rejects.toThrow("several keys");
  expect(await ana.link({ key: "other" })).toMatchObject({ service: "reviews", key: "other" });

  await sample.patch({ spec: { type: "ExternalName", externalName: "reviews.shop.svc.cluster.local" } }, "frontend");
  await until(async () => (await visitor.get()).reason === "unreachable");
  await expect(ana.link({ service: "frontend", key: "ana" })).rejects.toThrow("ExternalName");
});

test("a token makes, sees and revokes links only within its namespaces", async () => {
  const { sample, ana } = await intercepting({ namespaces: ["shop", "db"] });
  await sample.addWorkload({ name: "admin", namespace: "db" });
  const gateway = await relay();
  await gateway.attach(sample.agent, { serves: ["shop", "db"] });
  const [near, far] = [await ana.link(), await ana.link({ service: "admin", namespace: "db" })];

  const bo = await tunnelTo(gateway, gateway.issue("bo", { namespaces: "shop" }));
  const previews = previewCalls((envelope) => bo.call("previews", envelope));
  const rule = ruleFor("bo");
  await bo.call("intercept", { namespace: "shop", service: "reviews", rule, routes: [{ id: "one", to: "here" }] });
  const intoDb = { service: "admin", namespace: "db", defaultNamespace: "shop" };
  await expect(previews("create", intoDb)).rejects.toMatchObject({ code: "forbidden" });
  expect((await previews("list", {})).links).toMatchObject([{ id: near.id }]);
  await expect(previews("revoke", { id: far.id })).rejects.toThrow("There is no preview link");
  expect((await (await visit(gateway, far.url)).get()).text).toMatch(/^admin/);

  const token = gateway.issue("narrow", { role: "agent", clusters: "staging", namespaces: "shop" });
  await gateway.attach(sample.agent, { token });
  expect((await visit(gateway, far.url)).entry.reason).toBe("unknown");
  await expect(ana.link(intoDb)).rejects.toThrow("token for the relay is not for the namespace db");
});

test("past the limit a link is refused, until one has ended", async () => {
  const { sample, ana } = await intercepting();
  await GATEWAYS.exposed(sample.agent, SINGLE);
  const links = await Promise.all(Array.from({ length: MAX_LINKS }, () => ana.link()));
  expect(new Set(links.map(({ url }) => url)).size).toBe(MAX_LINKS);
  await expect(ana.link()).rejects.toThrow(`as many preview links as can be kept (${MAX_LINKS})`);
  await ana.previews("revoke", { id: links[0].id });
  expect(await ana.link()).toMatchObject({ state: "active" });
});

test("a record of a newer version opens nothing, and is not overwritten", async () => {
  const { sample, ana } = await intercepting();
  const gateway = await GATEWAYS.exposed(sample.agent, SINGLE);
  const { url } = await ana.link();
  await until(async () => (await visit(gateway, url)).entry.status === 302);
  const { metadata } = await sample.service("devtunnel-preview-shop");
  const newer = JSON.stringify({ ...JSON.parse(metadata.annotations["devtunnel/record"]), version: 2 });
  await sample.cluster.patch(SERVICES, "shop", metadata.name, {
    metadata: { annotations: { "devtunnel/record": newer } },
  });
  await until(async () => (await visit(gateway, url)).entry.reason === "unknown");
  await expect(ana.link()).rejects.toThrow("from a newer devtunnel");
});

test("each endpoint of a sandbox has one link, which dies with the endpoint or the sandbox", async () => {
  const sample = await sandboxShop();
  const previews = previewCalls((envelope) => sample.client.call("previews", envelope));
  const others = [
    { name: "db", target: "tcp://reviews.shop.svc:80" },
    { name: "out", target: "http://a.b.example" },
  ];
  await sample.apply("pr", forked([WEB, ...others]));
  expect(await previews("endpoints", PR)).toEqual({ links: [], warnings: [] });

  const gateway = await GATEWAYS.relay(sample.firstAgent, SINGLE);
  const { links, warnings } = await previews("endpoints", PR);
  expect(warnings).toEqual([expect.stringContaining("The endpoint out has no link")]);
  expect((await previews("endpoints", PR)).links).toEqual(links);
  const visitor = await visit(gateway, links[0].url);
  expect(visitor.entry.headers.location).toBe("/cart");
  expect((await visitor.get()).text).toMatch(/^frontend.*forked.*reviews/s);

  await previews("revoke", { subject: PR });
  expect((await previews("endpoints", PR)).links).toMatchObject([{ id: links[0].id, state: "revoked" }]);
  const create = async (request) =>
    visit(gateway, (await previews("create", { subject: PR, defaultNamespace: "shop", ...request })).links[0].url);
  const [web, direct] = [await create({ service: "web" }), await create({ service: "products" })];
  await sample.apply("pr", forked([]));
  expect([(await web.get()).reason, (await direct.get()).status]).toEqual(["endpoint-removed", 200]);
  await sample.remove("pr");
  expect(await direct.get()).toMatchObject({ status: 410, reason: "sandbox-deleted" });
  await sample.apply("pr", forked());
  expect((await direct.get()).reason).toBe("sandbox-deleted");
});

test("a route group's link waits for a sandbox, and dies with the group", async () => {
  const sample = await sandboxShop();
  const previews = previewCalls((envelope) => sample.client.call("previews", envelope));
  const gateway = await GATEWAYS.exposed(sample.firstAgent, SINGLE);
  const spec = { match: { label: { key: "team", value: "a" } }, endpoints: [WEB], ttl: { duration: "1h" } };
  const group = await sample.agent("applyGroup", { name: "team", namespace: "shop", spec });
  const [link] = (await previews("endpoints", { type: "routegroup", name: "team" })).links;
  expect(link).toMatchObject({ key: group.routingKey, expiresAt: group.expiresAt, state: "not-ready" });
  const visitor = await visit(gateway, link.url);
  await sample.apply("pr", forked());
  expect((await visitor.get()).text).toContain("forked");
  await sample.agent("deleteGroup", { name: "team" });
  expect((await visitor.get()).reason).toBe("routegroup-deleted");
});

test("a route group's link ends when the group's time is up, though its record is still there", async () => {
  const sample = await sandboxShop();
  await GATEWAYS.exposed(sample.firstAgent, SINGLE);
  const spec = { match: { label: { key: "team", value: "a" } }, endpoints: [WEB], ttl: { duration: "1h" } };
  await sample.agent("applyGroup", { name: "team", namespace: "shop", spec });
  await sample.client.call("previews", { method: "endpoints", params: { type: "routegroup", name: "team" } });
  const { store, sandboxes } = sample.firstAgent.process.previews;
  const endReasons = () => store.all().map((link) => permanentDenial(link, sandboxes)?.reason);
  expect(endReasons()).toEqual([undefined]);
  onTestFinished(() => vi.useRealTimers());
  vi.setSystemTime(Date.now() + 3_600_000);
  expect(endReasons()).toEqual(["routegroup-deleted"]);
});

test("a link to another port of an endpoint's Service is not shown as the endpoint's", async () => {
  const sample = await sandboxShop();
  const previews = previewCalls((envelope) => sample.client.call("previews", envelope));
  await GATEWAYS.exposed(sample.firstAgent, SINGLE);
  const { ports } = (await sample.cluster.get(SERVICES, "shop", "frontend")).spec;
  const admin = { name: "admin", port: 9090, protocol: "TCP" };
  await sample.cluster.patch(SERVICES, "shop", "frontend", { spec: { ports: [...ports, admin] } });
  await sample.apply("pr", forked());
  const { links } = await previews("create", { subject: PR, service: "web", port: "admin", defaultNamespace: "shop" });
  expect(links).toMatchObject([{ port: 9090 }]);
  expect((await previews("endpoints", PR)).links).toMatchObject([{ endpoint: "web", port: 80 }]);
});

test("a link is forgotten a week after its expiry, and the record goes with the last one", async () => {
  const { sample, ana } = await intercepting();
  await GATEWAYS.exposed(sample.agent, SINGLE);
  const [, longer] = [await ana.link(), await ana.link({ lifeMs: 5 * 86_400_000 })];
  const { store } = sample.agent.process.previews;
  onTestFinished(() => vi.useRealTimers());
  vi.setSystemTime(Date.now() + 9 * 86_400_000);
  await store.forgetOld();
  expect(store.all()).toMatchObject([{ id: longer.id }]);
  vi.setSystemTime(Date.now() + 4 * 86_400_000);
  await store.forgetOld();
  expect(await sample.service("devtunnel-preview-shop")).toBeUndefined();
});

test("a sandbox's link shows no pods in place of a laptop that is away", async () => {
  const sample = await sandboxShop();
  const gateway = await GATEWAYS.exposed(sample.firstAgent, SINGLE);
  const mappings = [{ port: 8080, toLocal: String(await localServer("from the laptop")) }];
  const local = [{ name: "products", from: workload("products"), mappings }];
  await sample.apply("pr", { local, defaultRouteGroup: { endpoints: [WEB] } });
  const { links } = await (await developer(sample.firstAgent, "bo")).previews("endpoints", PR);
  const visitor = await visit(gateway, links[0].url);
  expect((await visitor.get()).text).toContain("from the laptop");
  await sample.client.call("disconnect", {});
  await until(async () => (await visitor.get()).reason === "laptop-away");
  expect((await visitor.get()).text).not.toContain("bo's laptop");
});
