import { describe, test } from "vitest";
import { SECRETS } from "../../../src/cli/sandbox/apply/resource-steps.ts";
import { DEPLOYMENTS, PODS, SERVICES } from "../../../src/shared/kube/objects.ts";
import { readAllPages } from "../../../src/shared/protocol/sandbox/calls.ts";
import { addLocalRoutes, servedSandboxes } from "../../../src/shared/protocol/sandbox/local-routes.ts";
import { forkObjectName } from "../../../src/shared/protocol/sandbox/names.ts";
import { readSandbox } from "../../../src/shared/protocol/sandbox/record.ts";
import { NETWORK_POLICIES } from "../../../src/shared/resources/intercept/network-policies.ts";
import { interceptRequest } from "../../daemon/setup.ts";
import { localServer } from "../../support/loopback.ts";
import { until } from "../../support/until.ts";
import { forkOf, workload } from "./files.ts";
import { sandboxShop } from "./setup.ts";

const USUAL = ["frontend", "products", "reviews"];
const FORKED = ["frontend", "products-fork", "reviews"];
const products = { forks: [forkOf("products")] };
const localReviews = (to, port = 8080) => ({
  local: [{ from: workload("reviews"), mappings: [{ port, toLocal: String(to) }] }],
});
const service = (name, selector) => ({
  metadata: { name },
  spec: { selector, ports: [{ port: 80, targetPort: 8080 }] },
});
const matching = (value) => ({ match: { label: { key: "feature", value } } });

describe.concurrent("sandboxes", () => {
  test("each key changes its own hop, a group's key both, and deleting leaves nothing", async ({ expect }) => {
    const shop = await sandboxShop();
    const before = shop.objects();
    const fork = await shop.apply("fork", { ...products, labels: { feature: "cart-api" } });
    const group = await shop.agent("applyGroup", { name: "cart", namespace: "shop", spec: matching("cart-*") });
    const local = await shop.apply("local", { ...localReviews(await localServer()), labels: { feature: "cart-ui" } });

    expect([fork.status.ready, fork.mine, local.status.ready, local.mine]).toEqual([true, false, true, true]);
    expect(await shop.chain(fork.routingKey)).toEqual(FORKED);
    expect(await shop.chain(local.routingKey)).toEqual(["frontend", "products", "laptop"]);
    expect(await shop.chain(group.routingKey)).toEqual(["frontend", "products-fork", "laptop"]);
    expect(await shop.chain()).toEqual(USUAL);
    expect((await readAllPages((page) => shop.agent("list", page))).map(({ name }) => name)).toEqual(["fork", "local"]);
    expect(await readSandbox(shop.cluster, "shop", "fork")).toMatchObject({ routingKey: fork.routingKey });

    await shop.apply("fork", products);
    expect(await shop.chain(group.routingKey)).toEqual(["frontend", "products", "laptop"]);
    await Promise.all([shop.remove("fork"), shop.remove("local"), shop.agent("deleteGroup", { name: "cart" })]);
    expect(shop.objects()).toEqual(before);
  });

  test("applying again keeps the key, and changes only the fork that differs", async ({ expect }) => {
    const shop = await sandboxShop();
    const deployment = (name) => shop.cluster.get(DEPLOYMENTS, "shop", forkObjectName("pr", name));
    const { routingKey } = await shop.apply("pr", { forks: [forkOf("products"), forkOf("reviews")] });
    const untouched = await deployment("products");
    await shop.chain(routingKey);

    const again = await shop.apply("pr", { forks: [forkOf("products"), forkOf("reviews", "reviews-2")] });
    expect(again.routingKey).toBe(routingKey);
    expect(await deployment("products")).toEqual(untouched);
    expect(again.workloads.map(({ routes }) => routes[0].matched)).toEqual([1, 0]);
    expect(await shop.chain(routingKey)).toEqual(["frontend", "products-fork", "reviews-2"]);

    await shop.apply("pr", products);
    expect(await deployment("reviews")).toBeUndefined();
    expect([await shop.chain(routingKey), shop.isDiverted("reviews")]).toEqual([FORKED, false]);
  });

  test("a failed apply says why, and leaves things as they were", async ({ expect }) => {
    const shop = await sandboxShop();
    const before = shop.objects();
    const broken = { forks: [forkOf("reviews"), forkOf("products", "missing")] };
    await expect(shop.apply("pr", broken)).rejects.toThrow(
      /fork products is not ready: the image missing cannot be pulled/,
    );
    expect(shop.objects()).toEqual(before);

    const { routingKey } = await shop.apply("pr", products);
    await expect(shop.apply("pr", broken)).rejects.toThrow("not ready");
    expect(await shop.chain(routingKey)).toEqual(FORKED);
    expect(
      (await shop.cluster.list(DEPLOYMENTS, { labels: { "devtunnel/fork": true } })).map(
        ({ spec }) => spec.template.spec.containers[0].image,
      ),
    ).toEqual(["products-fork"]);
  });

  test("the agent removes what a killed apply left, and holds off a second apply until then", async ({ expect }) => {
    const shop = await sandboxShop({ graceMs: 1500 });
    const before = shop.objects();
    const dying = (method, ...rest) =>
      ["stored", "begin"].includes(method) ? shop.agent(method, ...rest) : Promise.reject(new Error("killed"));
    await expect(shop.apply("pr", products, { deps: { agent: dying } })).rejects.toThrow("killed");
    expect(shop.objects()).not.toEqual(before);
    await expect(shop.apply("pr", products, { options: { timeoutMs: 0 } })).rejects.toThrow(
      /is applying|being removed/,
    );
    await expect.poll(shop.objects).toEqual(before);
  });

  test("a fork without a pod fails its requests, and get says why", async ({ expect }) => {
    const shop = await sandboxShop();
    const { routingKey } = await shop.apply(
      "pr",
      { forks: [forkOf("products", "missing")] },
      { options: { waitsForForks: false } },
    );
    expect(await shop.answerTo(routingKey)).toContain("cannot reach the fork products: it has no ready pod");
    await expect
      .poll(async () => (await shop.agent("get", { name: "pr" })).status)
      .toMatchObject({ ready: false, message: expect.stringContaining("not on the node") });
  });

  test("a Service made later gives the fork its keyed requests, and no others", async ({ expect }) => {
    const shop = await sandboxShop();
    const { routingKey } = await shop.apply("pr", products);
    await shop.cluster.create(SERVICES, "shop", service("later", { app: "products" }));
    await until(async () => (await shop.chain(routingKey, "http://later/"))[0] === "products-fork");
    for (let count = 0; count < 12; count++) expect((await shop.chain(undefined, "http://later/"))[0]).toBe("products");
  });

  test("a label that a Service selects, and a NetworkPolicy that the fork would escape, are refused", async ({
    expect,
  }) => {
    const shop = await sandboxShop();
    await shop.cluster.create(SERVICES, "shop", service("canary", { track: "canary" }));
    const patch = { value: "spec: {template: {metadata: {labels: {track: canary}}}}" };
    await expect(shop.apply("pr", { forks: [forkOf("products", "x", { patch })] })).rejects.toThrow(
      "canary would send unkeyed",
    );

    const spec = { podSelector: { matchLabels: { app: "products" } }, policyTypes: ["Egress"] };
    await shop.cluster.create(NETWORK_POLICIES, "shop", { metadata: { name: "no-egress" }, spec });
    await expect(shop.apply("pr", products)).rejects.toThrow(
      "no-egress covers Deployment products.shop, and would not cover its fork",
    );
    const own = { ...spec, podSelector: { matchLabels: { "devtunnel/fork-of": "products" } } };
    await shop.cluster.create(NETWORK_POLICIES, "shop", { metadata: { name: "forks" }, spec: own });
    expect((await shop.apply("pr", products)).status.ready).toBe(true);
  });

  test("a new agent routes a fork and a group's key before it is ready", async ({ expect }) => {
    const shop = await sandboxShop();
    const { routingKey } = await shop.apply("pr", { ...products, labels: { feature: "a" } });
    const group = await shop.agent("applyGroup", { name: "all", namespace: "shop", spec: matching("*") });
    await shop.daemon.close();
    await shop.firstAgent.kill();
    const next = await shop.addAgent();
    expect([await shop.chain(routingKey), await shop.chain(group.routingKey), await shop.chain()]).toEqual([
      FORKED,
      FORKED,
      USUAL,
    ]);

    await next.stop();
    expect(shop.isDiverted()).toBe(false);
    await shop.addAgent();
    await expect.poll(() => shop.chain(routingKey)).toEqual(FORKED);
  });

  test("a local workload goes to the pods while its laptop is away, and returns with it alone", async ({ expect }) => {
    const shop = await sandboxShop();
    const { routingKey } = await shop.apply("mine", localReviews(await localServer(), 80));
    await shop.daemon.close();
    const other = await shop.laptop();
    expect(await shop.chain(routingKey)).toEqual(USUAL);
    expect(await other.agent("get", { name: "mine" })).toMatchObject({
      mine: false,
      status: { ready: false, message: expect.stringContaining("is not connected") },
    });
    await shop.laptop(shop.stateDir);
    expect(await shop.chain(routingKey)).toEqual(["frontend", "products", "laptop"]);
  });

  test("status shows this laptop's sandboxes, and it forgets the addresses of one that has gone", async ({
    expect,
  }) => {
    const shop = await sandboxShop();
    const port = await localServer();
    const { routingKey } = await shop.apply("mine", localReviews(port));
    const elsewhere = { name: "far", routingKey: "far-key", keeper: "another agent" };
    addLocalRoutes(shop.stateDir, elsewhere, new Map([["0".repeat(16), { host: "localhost", port }]]));
    await shop.chain(routingKey);
    const other = await shop.laptop();
    const addresses = [{ to: `localhost:${port}`, listening: true }];
    const routes = [{ service: "reviews", to: String(port), state: "active", matched: 1 }];
    expect((await shop.status()).sandboxes).toMatchObject([{ name: "mine", routingKey, routes, addresses }]);
    expect((await other.status()).sandboxes).toEqual([]);

    await shop.daemon.close();
    await other.remove("mine");
    await shop.laptop(shop.stateDir);
    await expect.poll(() => servedSandboxes(shop.stateDir)).toMatchObject([elsewhere]);
  });

  test("without Kubernetes credentials the agent reads the pods instead, and forks are refused", async ({ expect }) => {
    const shop = await sandboxShop();
    const deps = { kube: undefined };
    const [pod] = shop.workloads.reviews.pods;
    const owner = await shop.cluster.get(DEPLOYMENTS, "shop", "reviews");
    const ownerReferences = [
      { apiVersion: "apps/v1", kind: "ReplicaSet", name: "reviews-5d8f", uid: owner.metadata.uid },
    ];
    await shop.cluster.patch(PODS, "shop", pod.metadata.name, {
      metadata: { labels: { "pod-template-hash": "5d8f" }, ownerReferences },
    });

    const { routingKey } = await shop.apply("watch", { virtual: [{ workload: workload("reviews") }] }, { deps });
    expect(await shop.chain(routingKey)).toEqual(USUAL);
    expect((await shop.agent("get", { name: "watch" })).workloads[0].routes).toMatchObject([
      { service: "reviews", matched: 1 },
    ]);
    await expect(shop.apply("typo", { virtual: [{ workload: workload("reviws") }] }, { deps })).rejects.toMatchObject({
      hint: 'Did you mean "reviews"?',
    });
    await expect(shop.apply("pr", products, { deps })).rejects.toThrow("your own Kubernetes credentials");
  });

  test("a sandbox spans namespaces, and leaves the one that it no longer uses", async ({ expect }) => {
    const shop = await sandboxShop({}, ["shop", "bank"]);
    const labels = { app: "ledger" };
    await shop.addWorkload({ name: "ledger", namespace: "bank" });
    const containers = [{ name: "app", ports: [{ name: "http", containerPort: 8080 }] }];
    const spec = { selector: { matchLabels: labels }, template: { metadata: { labels }, spec: { containers } } };
    await shop.cluster.create(DEPLOYMENTS, "bank", { metadata: { name: "ledger" }, spec });
    const outputs = [{ name: "url", valueFromPath: "/url" }];
    await shop.plugin("database", { create: [{ name: "make", script: "true", outputs }] });
    const inBank = () =>
      [SERVICES, DEPLOYMENTS, SECRETS].flatMap((kind) =>
        shop.cluster.store.list(kind, { namespace: "bank" }).map(({ metadata }) => metadata.name),
      );
    const before = inBank();

    const env = [{ name: "URL", valueFrom: { resource: { name: "db", outputKey: "url" } } }];
    const ledger = { ...forkOf("ledger", "ledger-fork", { env }), forkOf: workload("ledger", "bank") };
    const resources = [{ name: "db", plugin: "database" }];
    const { routingKey } = await shop.apply("pr", { resources, forks: [...products.forks, ledger] });
    expect([await shop.chain(routingKey), await shop.chain(routingKey, "http://ledger.bank/")]).toEqual([
      FORKED,
      ["ledger-fork"],
    ]);
    expect(await shop.cluster.list(SECRETS, { namespace: "bank" })).toMatchObject([
      { data: { "make.url": btoa("from /url\n") } },
    ]);

    await shop.apply("pr", { resources, ...products });
    expect([inBank(), await shop.chain(routingKey)]).toEqual([before, FORKED]);
  });

  test("sandboxes and groups expire", async ({ expect }) => {
    const shop = await sandboxShop();
    const before = shop.objects();
    const applyBoth = (duration) => {
      const ttl = { duration, offsetFrom: "updatedAt" };
      return [
        shop.agent("applyGroup", { name: "brief", namespace: "shop", spec: { ...matching("*"), ttl } }),
        shop.apply("brief", { ...products, ttl }),
      ];
    };
    await Promise.all(applyBoth("1h"));
    expect(shop.objects()).not.toEqual(before);
    // On a slow machine, either may have expired by the time that its apply reports on it.
    await Promise.all(applyBoth("1s").map((applied) => applied.catch((error) => expect(error.code).toBe("not-found"))));
    await expect.poll(shop.objects).toEqual(before);
  });

  test("of two sandboxes in a group that take one Service, the older wins, and the group says so", async ({
    expect,
  }) => {
    const shop = await sandboxShop();
    await shop.apply("old", { ...products, labels: { feature: "a" } });
    await shop.apply("new", { forks: [forkOf("products", "newer")], labels: { feature: "a" } });
    const group = await shop.agent("applyGroup", { name: "both", namespace: "shop", spec: matching("a") });
    expect(group.status.message).toBe("old and new both take products; old, the older, gets the requests.");
    expect(await shop.chain(group.routingKey)).toEqual(FORKED);
  });

  test("a wrong port, a held key and another namespace are refused, and change nothing", async ({ expect }) => {
    const shop = await sandboxShop();
    const before = shop.objects();
    await expect(shop.apply("pr", localReviews(1, 9999))).rejects.toMatchObject({
      hint: "Name a port of the workload: 8080.",
    });
    await expect(
      shop.apply("pr", { virtual: [{ workload: workload("x", "other") }] }, { deps: { kube: undefined } }),
    ).rejects.toThrow("no permissions in the namespace other");
    expect(shop.objects()).toEqual(before);
    const { routingKey } = await shop.apply("pr", products);
    await expect(shop.client.call("intercept", interceptRequest(1, { key: routingKey }))).rejects.toThrow(
      "sandbox pr already holds",
    );
  });
});
