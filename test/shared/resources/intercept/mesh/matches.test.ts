import fc from "fast-check";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { probeCondition } from "../../../../../src/agent/intercept/strategies/mesh-probe.ts";
import { MemoryCluster } from "../../../../../src/demo/kubernetes/memory-cluster.ts";
import { SERVICES } from "../../../../../src/shared/kube/objects.ts";
import { parseMatchers } from "../../../../../src/shared/net/routing/matcher-flags.ts";
import { RoutedRequest } from "../../../../../src/shared/net/routing/request.ts";
import { RouteTable } from "../../../../../src/shared/net/routing/route-table.ts";
import { meshConditionsOf } from "../../../../../src/shared/resources/intercept/mesh/conditions.ts";
import {
  applyMeshEdits,
  MESH_KINDS,
  removeMeshMatches,
} from "../../../../../src/shared/resources/intercept/mesh/mesh.ts";
import { ruleFor } from "../../../../support/rules.ts";
import { ENTRY, expectValid, httpRoute, PROXIES, to, under, virtualService } from "./objects.ts";

const route = (key, flags = {}, more = {}) => ({
  rule: ruleFor(key, { matchers: parseMatchers(flags), ...more }),
});
const KEYED = { "x-devtunnel-key": "ana" };
const ANA = [route("ana")];

function routingFor(routes, name = "products") {
  const spec = { clusterIP: "10.96.0.7", ports: [{ name: "http", port: 80 }] };
  return {
    service: v.parse(SERVICES.schema, { metadata: { name, namespace: "shop" }, spec }),
    agent: "shop",
    clusterDomain: "cluster.local",
    ports: [{ port: 80, conditions: meshConditionsOf(routes) }],
    probe: probeCondition("1"),
  };
}

async function mesh(via, ...existing) {
  const kind = MESH_KINDS[via];
  const cluster = new MemoryCluster();
  const list = () => cluster.list(kind.resource, { namespace: "shop" });
  const add = (object) => cluster.create(kind.resource, "shop", object);
  for (const object of existing) await add(object);
  return {
    list,
    add,
    specs: async () => (await list()).map(({ spec }) => spec),
    patch: (name, spec) => cluster.patch(kind.resource, "shop", name, { spec }),
    undo: (service = "products") => removeMeshMatches(cluster, via, { namespace: "shop", service }),
    pending: async (routes, name?) => kind.plan(await list(), routingFor(routes, name)),
    /** Applies the matches for these routes, and resolves to a function that names a request's destination. */
    async divert(routes, name?) {
      await applyMeshEdits(cluster, kind, "shop", kind.plan(await list(), routingFor(routes, name)));
      const objects = await list();
      for (const object of objects) expectValid(object);
      expect(kind.plan(objects, routingFor(routes, name))).toEqual([]);
      return (request) => PROXIES[via](objects, request).to;
    },
  };
}

describe.each(["istio", "gateway"])("the matches for %s", (via) => {
  const text = fc.constantFrom("ana", "ana2", "xana", "Ana", "a.b", "aXb", "team", "", '"ana"', '"ana', "an a", "ana=");
  const name = fc.constantFrom(
    ...["devtunnel-key", "sd-routing-key", "sd-sandbox", "sd-workspace", "X-Playpen-Session", "x-playpen-session"],
    ...["my-devtunnel-key", "devtunnel-keys", "Devtunnel-Key", "user"],
  );
  const blank = fc.constantFrom("", "", " ", "\t ");
  const member = fc.tuple(blank, name, blank, fc.constant("="), blank, text, blank).map((parts) => parts.join(""));
  const members = fc
    .array(fc.tuple(member, fc.constantFrom(",", ";")), { minLength: 1, maxLength: 3 })
    .map((all) => all.flat().slice(0, -1).join(""));
  const ownHeader = fc.tuple(fc.constantFrom("", "uberctx-", "ot-baggage-"), name).map((p) => p.join("").toLowerCase());
  const header = fc.oneof(
    fc.tuple(fc.constantFrom("baggage", "tracestate", "cookie"), members),
    fc.tuple(
      fc.oneof(fc.constant("x-devtunnel-key"), ownHeader),
      fc.array(text, { minLength: 1, maxLength: 2 }).map((values) => values.join(", ")),
    ),
    fc.tuple(fc.constant("x-user"), fc.constantFrom("bob", "bobby", "a(b", "")),
    fc.tuple(fc.constant("cookie"), fc.constantFrom("user=b%C3%B6b", "a=1; user=b%c3%b6b", "user=bob")),
  );
  const request = fc.record({
    headers: fc.array(header, { maxLength: 2 }).map(Object.fromEntries),
    path: fc.constantFrom("/", "/x", "/y", "/z", "/a.i", "/a.i/v1", "/a.iary", "/api", "/cart", "/cart/1"),
    query: fc.oneof(
      fc.constantFrom("", "?q=a+b", "?q=a%20b", "?q=a%2Bb"),
      fc.tuple(name, text).map((pair) => `?x=1&${new URLSearchParams([pair])}`),
    ),
  });

  test("take exactly the requests that the agent's own routes take", async () => {
    const routes = [
      route("ana", { path: ["/a.i/"], query: ["q=a b"], cookie: ["user=böb"], header: ["x-user=a(b"] }),
      { ...route("a.b", { path: ["/cart"], header: ["X-User=bob"] }, { match: "all" }), aliases: ["team"] },
    ];
    const [where, table] = [await (await mesh(via)).divert(routes), new RouteTable(routes)];
    const seen = { [ENTRY]: 0, products: 0 };
    const agrees = ({ headers, path, query }) => {
      const taken = table.decide(new RoutedRequest(path + query, Object.entries(headers).flat(), "10.0.0.1")).route;
      expect(where({ headers, target: path + query })).toBe(taken ? ENTRY : "products");
      seen[taken ? ENTRY : "products"]++;
    };
    fc.assert(fc.property(request, agrees), { seed: 6, numRuns: 2000 });
    expect(Math.min(...Object.values(seen))).toBeGreaterThan(400);
  });

  test("hold many long keys within the kind's limits", async () => {
    const keys = Array.from({ length: 60 }, (_, index) => `${index}`.padEnd(63, "k"));
    const where = await (await mesh(via)).divert(keys.map((key) => route(key)));
    for (const key of keys) expect(where({ headers: { cookie: `devtunnel-key=${key}` } })).toBe(ENTRY);
    expect(where({})).toBe("products");
  });

  test("do not loop a request that the agent passes on to the pods", async () => {
    const both = route("bob", { header: ["a=1", "b=2"], path: ["/x"] }, { match: "all" });
    const where = await (await mesh(via)).divert([route("ana", {}, { all: true }), both]);
    const passedOn = (headers) => ({
      target: "/x",
      headers: { ...headers, "x-devtunnel-mesh": "products.shop" },
      from: { "devtunnel/role": "agent" },
    });
    expect(where({})).toBe(ENTRY);
    for (const headers of [{}, KEYED, { a: "1", b: "2" }]) expect(where(passedOn(headers))).toBe("products");
    expect(where({ headers: { ...KEYED, "x-devtunnel-mesh": "frontend.shop" } })).toBe(ENTRY);
  });

  test("an object that we created stays if someone has added to it, and so does its default route", async () => {
    const cluster = await mesh(via);
    await cluster.divert(ANA);
    const [{ metadata, spec }] = await cluster.list();
    const added = { match: [{ uri: { prefix: "/v2" } }], route: to("v2") };
    await cluster.patch(
      metadata.name,
      spec.http ? { http: [added, ...spec.http] } : { rules: [under("/v2", "v2"), ...spec.rules] },
    );
    expect((await cluster.divert(ANA))({ target: "/v2", headers: KEYED })).toBe(ENTRY);

    await cluster.undo();
    const left = await cluster.list();
    expect(left.map(({ metadata }) => metadata.labels)).toEqual([{}]);
    expect(JSON.stringify(left[0].spec)).not.toContain("devtunnel");
    expect(["/v2", "/"].map((target) => PROXIES[via](left, { target, headers: KEYED }).to)).toEqual(["v2", "products"]);
  });
});

test.each([
  [{ clientIp: ["10.0.0.0/8"] }, "--client-ip 10.0.0.0/8: its routes do not see"],
  [{ header: ["method=GET"] }, "--header method=GET"],
  [{ query: ["a[]=1"] }, "needs encoding"],
  [{ path: ["/a//b"] }, "--path /a//b"],
  [{ cookie: [`a=${"x".repeat(900)}`] }, "too long"],
  [{ cookie: ["a=1", "b=2"] }, '--cookie a=1 --cookie b=2: a match has only one condition on "cookie"'],
])("a matcher that no mesh can express is refused by name: %#", (flags, message) => {
  expect(() => meshConditionsOf([route("ana", flags, { match: "all" })])).toThrow(message);
});

describe("VirtualServices", () => {
  const canary = [{ match: [{ uri: { prefix: "/v2" } }], route: to("products", { subset: "v2" }) }];

  test.each(["products", "products.shop.svc.cluster.local", "*.shop.svc.cluster.local"])(
    "each one for the host %s gets the matches first, and the undo restores it",
    async (host) => {
      const existing = ["a", "b"].map((name) => virtualService(name, { hosts: [host], http: canary }));
      const cluster = await mesh("istio", ...existing);
      const where = await cluster.divert(ANA);
      expect([where({ target: "/v2", headers: KEYED }), where({ target: "/v2" }), where({})]).toEqual([
        ENTRY,
        "products/v2",
        "404",
      ]);
      expect((await cluster.specs()).map(({ http }) => http.length)).toEqual(
        [3, 3].map((n) => (host[0] === "*" ? n + 2 : n)),
      );
      await cluster.undo();
      expect(await cluster.specs()).toEqual(existing.map(({ spec }) => spec));
    },
  );

  test("two Services share one without taking each other's requests or place", async () => {
    const cluster = await mesh(
      "istio",
      virtualService("all", { hosts: ["products", "reviews"], http: [{ route: to("edge") }] }),
    );
    await cluster.divert([route("bob")], "reviews");
    const where = await cluster.divert(ANA);
    expect(await cluster.pending([route("bob")], "reviews")).toEqual([]);
    expect(["products", "reviews"].map((host) => where({ host, headers: KEYED }))).toEqual([ENTRY, "edge"]);
    await cluster.undo();
    expect(JSON.stringify(await cluster.specs())).toContain("reviews-devtunnel-entry");
  });

  test("at a gateway and in a delegate, only routes that lead to the Service get a keyed copy", async () => {
    const http = [
      { match: [{ uri: { prefix: "/products/admin" } }], route: to("admin") },
      { match: [{ uri: { prefix: "/products" } }], rewrite: { uri: "/" }, route: to("products") },
    ];
    const edge = virtualService("edge", { hosts: ["shop.example"], gateways: ["ingress"], http });
    const cluster = await mesh("istio", edge, virtualService("delegate", { http }));
    const where = await cluster.divert(ANA);
    const outside = (target, headers = KEYED) => where({ host: "shop.example", gateway: "ingress", target, headers });
    expect([outside("/products/1"), outside("/products/1", {}), outside("/products/admin"), outside("/")]).toEqual([
      ENTRY,
      "products",
      "admin",
      "404",
    ]);
    expect(where({ headers: KEYED })).toBe(ENTRY);
    const [{ http: delegated }, { http: atEdge }] = await cluster.specs();
    expect(atEdge[2].rewrite).toEqual({ uri: "/" });
    expect(delegated).toEqual(atEdge);
    await cluster.undo();
    expect(await cluster.specs()).toEqual([{ http }, edge.spec]);
  });

  test("one without HTTP routes goes on serving HTTP", async () => {
    const existing = virtualService("tcp", { hosts: ["products"], tcp: [{ route: to("products") }] });
    const cluster = await mesh("istio", existing);
    expect((await cluster.divert(ANA))({})).toBe("products");
    await cluster.undo();
    expect(await cluster.specs()).toEqual([existing.spec]);
  });

  test("the one that we created is deleted when the user creates one", async () => {
    const cluster = await mesh("istio");
    await cluster.divert(ANA);
    await cluster.add(virtualService("later", { hosts: ["products"], http: canary }));
    expect((await cluster.divert(ANA))({ target: "/v2" })).toBe("products/v2");
    expect(await cluster.list()).toHaveLength(1);
  });
});

describe("HTTPRoutes", () => {
  const beta = {
    matches: [
      {
        headers: [
          { name: "x-beta", value: "1" },
          { name: "x-b", value: "2" },
        ],
      },
    ],
    backendRefs: [{ name: "beta", port: 80 }],
  };
  const areas = Array.from({ length: 12 }, (_, index) => under(`/area/${index}`, `area-${index}`));

  test("a key outranks each of the user's matches, which are not touched and gain no default", async () => {
    const existing = httpRoute("user", [...areas, beta]);
    const cluster = await mesh("gateway", existing);
    const where = await cluster.divert(ANA);
    const requests = [{ target: "/area/11/x" }, { headers: { "x-beta": "1", "x-b": "2" } }, {}];
    expect(requests.map(where)).toEqual(["area-11", "beta", "404"]);
    for (const { target = "/", headers } of requests) {
      expect(where({ target, headers: { ...headers, ...KEYED } })).toBe(ENTRY);
      expect(where({ target: `${target}?devtunnel-key=ana`, headers })).toBe(ENTRY);
    }
    expect((await cluster.list()).length).toBeGreaterThan(2);
    await cluster.undo();
    expect(await cluster.specs()).toEqual([existing.spec]);
  });

  test("our default rule is removed when the user attaches a route, but not for one on another port", async () => {
    const cluster = await mesh("gateway", httpRoute("other", [under("/", "metrics")], { port: 9090 }));
    expect((await cluster.divert(ANA))({})).toBe("products");
    await cluster.add(httpRoute("later", [under("/", "v2")]));
    expect((await cluster.divert(ANA))({})).toBe("v2");
  });

  test("a path that cannot outrank the user's match is refused, and a longer one is taken", async () => {
    const cluster = await mesh("gateway", httpRoute("user", [under("/api", "v2")]));
    await expect(cluster.divert([route("ana", { path: ["/api"] })])).rejects.toThrow(/--path \/api: .* HTTPRoute user/);
    await expect(cluster.divert([route("ana", {}, { all: true })])).rejects.toThrow("--all");
    const where = await cluster.divert([route("ana", { path: ["/api/cart"] })]);
    expect([where({ target: "/api/cart/1" }), where({ target: "/api" })]).toEqual([ENTRY, "v2"]);
  });
});
