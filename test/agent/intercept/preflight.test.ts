import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { mayDial, OutboundDialer } from "../../../src/agent/outbound/outbound.ts";
import { parseClusterDomain } from "../../../src/agent/pod-network.ts";
import { SERVICES } from "../../../src/shared/kube/objects.ts";
import { NETWORK_POLICIES, policyDifference } from "../../../src/shared/resources/intercept/network-policies.ts";
import { laptop, shop } from "../setup.ts";

test("what cannot be intercepted is refused with the reason, and nothing changes", async () => {
  const cluster = await shop();
  const port = (name, port) => ({ name, port, containerPort: port });
  await cluster.addWorkload({ name: "kafka", headless: true });
  await cluster.addWorkload({ name: "db", ports: [port("postgres", 5432)] });
  await cluster.addWorkload({ name: "both", ports: [port("http", 8080), port("grpc", 9090)] });
  await cluster.patch({ spec: { sessionAffinity: "ClientIP" } }, "reviews");
  const before = await cluster.cluster.list(SERVICES, {});
  const ana = await laptop(cluster, "ana");

  for (const [request, message, hint] of [
    [{ service: "prodcts" }, /no Service "prodcts"/, /Did you mean "products"/],
    [{ port: "htp" }, /no port "htp"/, /--port http/],
    [{ service: "kafka" }, /headless/, /cluster IP/],
    [{ service: "db" }, /not look like plain HTTP/, /--all/],
    [{ service: "both" }, /8080 \(http\), 9090 \(grpc\)/, /--port/],
    [{ service: "reviews" }, /sessionAffinity/, /--force/],
    [{ namespace: "other" }, /no permissions in the namespace other/, /--namespaces shop,other/],
  ]) {
    await expect(ana.intercept(request)).rejects.toMatchObject({
      message: expect.stringMatching(message),
      hint: expect.stringMatching(hint),
    });
  }
  expect(await cluster.cluster.list(SERVICES, {})).toEqual(before);
  expect((await ana.intercept({ service: "reviews", force: true })).routes).toMatchObject([{ state: "active" }]);
});

test("pods that the agent cannot reach are found before diverting, whatever --force says", async () => {
  const cluster = await shop();
  for (const pod of cluster.workloads.products.pods) cluster.networkOf(pod).close();
  const ana = await laptop(cluster, "ana");
  await expect(ana.intercept({ force: true })).rejects.toThrow(/cannot reach the pods of products/);
  expect(await cluster.companions()).toEqual([]);
  expect((await ana.call("examine", { namespace: "shop" })).obstacles).toMatchObject([
    { service: "products", kind: "reach" },
  ]);
});

test("a sibling Service is named", async () => {
  const cluster = await shop();
  const spec = { selector: { app: "products" }, ports: [{ port: 81, targetPort: 8080 }] };
  await cluster.cluster.create(SERVICES, "shop", { metadata: { name: "products-internal" }, spec });
  expect((await (await laptop(cluster, "ana")).intercept()).warnings).toEqual([
    expect.stringMatching(/serve products-internal\./),
  ]);
});

describe("NetworkPolicies", () => {
  const pods = { namespace: "shop", labels: { app: "products" } };
  const agent = { namespace: "shop", labels: { app: "devtunnel-agent" } };
  const products = { matchLabels: pods.labels };
  const denyAll = { podSelector: {} };
  const allowAll = { podSelector: {}, ingress: [{}] };
  const guardPods = { podSelector: products, ingress: [{ from: [{ podSelector: {} }] }] };
  const egress = (to) => ({ podSelector: {}, policyTypes: ["Egress"], egress: [{ to: [to] }] });

  test.each([
    ["none", [], undefined],
    ["the same for both", [denyAll, allowAll], undefined],
    ["about other pods", [{ podSelector: { matchLabels: { app: "db" } } }], undefined],
    ["out to the whole namespace", [egress({ podSelector: {} })], undefined],
    ["guarding the pods alone", [guardPods], /any caller could reach them/],
    ["admitting callers to the pods alone", [denyAll, guardPods], /locked out/],
    ["by port", [{ podSelector: {}, ingress: [{ ports: [{ port: "web" }] }] }], /by port/],
    ["out to the pods alone", [egress({ podSelector: products })], /not to the agent/],
  ])("%s", (_, specs, expected) => {
    const policies = specs.map((spec) =>
      v.parse(NETWORK_POLICIES.schema, { metadata: { name: "p", namespace: "shop" }, spec }),
    );
    expect(policyDifference(policies, pods, agent)).toEqual(expected && expect.stringMatching(expected));
  });
});

describe("dialling for a laptop", () => {
  test("loopback and link-local addresses are refused in every spelling", () => {
    const refused = ["127.0.0.1", "127.9.9.9", "0.0.0.0", "169.254.169.254", "::1", "::", "fe80::1%eth0"];
    const mapped = ["::ffff:127.0.0.1", "::ffff:a9fe:a9fe", "fd00:ec2::254"];
    expect([...refused, ...mapped].filter(mayDial)).toEqual([]);
    expect(["10.96.0.1", "192.168.1.4", "fd00::5", "::ffff:10.0.0.1"].every(mayDial)).toBe(true);
  });

  test("a name is judged by what it resolves to, and nothing is dialled", async () => {
    const dialled = [];
    const network = { resolve: async () => ["169.254.169.254"], connect: async (to) => dialled.push(to) };
    await expect(new OutboundDialer(network, "cluster.local").connect("alias.shop", 80)).rejects.toMatchObject({
      code: "forbidden",
    });
    expect(dialled).toEqual([]);
  });
});

test("the cluster's domain is read from the pod's search list", () => {
  expect(parseClusterDomain("search shop.svc.corp.example svc.corp.example\nnameserver 10.0.0.10\n", "shop")).toBe(
    "corp.example",
  );
  expect(parseClusterDomain("nameserver 10.0.0.10\n", "shop")).toBe("cluster.local");
});
