import * as v from "valibot";
import { expect, test } from "vitest";
import { examineCallers } from "../../../../src/cli/intercept/callers/find-callers.ts";
import { PODS } from "../../../../src/shared/kube/objects.ts";

const CALLEE = {
  namespace: "shop",
  selector: { app: "products" },
  clusterIP: "10.96.0.9",
  servicePorts: [80],
  podPorts: [8080],
  agentAddress: "10.0.0.9",
};

function pod(app, podIP, { namespace = "shop", labels = {} } = {}) {
  const owner = { apiVersion: "apps/v1", kind: "ReplicaSet", name: `${app}-5d9`, uid: "1" };
  const metadata = {
    name: app,
    namespace,
    labels: { app, "pod-template-hash": "5d9", ...labels },
    ownerReferences: [owner],
  };
  return v.parse(PODS.schema, { metadata, spec: {}, status: { phase: "Running", podIP, hostIP: "10.0.0.254" } });
}

const ALL = [
  pod("products", "10.0.0.1"),
  pod("frontend", "10.0.0.2"),
  pod("billing", "10.0.0.3", { namespace: "pay" }),
  pod("earlier-agent", "10.0.0.8", { labels: { "devtunnel/role": "agent" } }),
];
const from = (address, port = 40_000, state = "established") => ({
  local: { address: "10.0.0.1", port: 8080 },
  remote: { address, port },
  state,
});
const dialling = (state, address = CALLEE.clusterIP) => ({
  local: { address: "10.0.0.2", port: 40_000 },
  remote: { address, port: 80 },
  state,
});

/** `tables` gives each pod's sockets at the nth time that they are read. */
function examine(tables, options = {}) {
  const readCounts = {};
  const reader = {
    podsIn: async (namespace) => ALL.filter(({ metadata }) => metadata.namespace === namespace),
    podsAt: async (address) => ALL.filter(({ status }) => status.podIP === address),
    async read({ metadata: { name } }) {
      readCounts[name] = (readCounts[name] ?? 0) + 1;
      return tables[name]?.(readCounts[name]) ?? [];
    },
  };
  return examineCallers(reader, CALLEE, options);
}

test.concurrent("long-lived connections are named by workload, with the namespace if it is another, or else by address", async () => {
  const products = () => [from("10.0.0.2", 1), from("10.0.0.2", 2), from("10.0.0.3"), from("192.0.2.7")];
  expect((await examine({ products })).bypassing).toEqual([
    { name: "192.0.2.7", connections: 1 },
    { name: "billing.pay", connections: 1 },
    { name: "frontend", connections: 2 },
  ]);
});

test.concurrent("agents, probes, sidecars and requests in flight do not count as bypassing callers", async () => {
  const products = (nthRead) => [
    ...["10.0.0.9", "10.0.0.8", "10.0.0.254", "127.0.0.6"].map((each) => from(each)),
    from("10.0.0.2", nthRead),
  ];
  expect(await examine({ products })).toMatchObject({ bypassing: [], blocked: [], unknown: undefined });
});

test.concurrent("a neighbour, and a recent caller from elsewhere, are blocked if their dialling stalls", async () => {
  const stalled = () => [dialling("stalled")];
  const products = () => [from("10.0.0.3", 1, "closing")];
  expect((await examine({ products, frontend: stalled, billing: stalled })).blocked).toEqual([
    "billing.pay",
    "frontend",
  ]);
});

test.concurrent.each([
  ["lost one SYN", (nthRead) => (nthRead === 1 ? [dialling("stalled")] : [])],
  ["is always dialling, and connects each time", () => [dialling("connecting")]],
  ["cannot reach some other Service", () => [dialling("stalled", "10.96.0.10")]],
])("a caller that %s is not blocked", async (_, frontend) => {
  expect((await examine({ frontend })).blocked).toEqual([]);
});

test.concurrent("a pod of the Service that cannot be read is reported", async () => {
  const products = () => Promise.reject(new Error("No cat."));
  expect((await examine({ products })).unknown).toBe("No cat.");
});

test.concurrent("with routers, only connections that end at the application bypass them, and nobody is blocked", async () => {
  const atRouter = { ...from("10.0.0.3"), local: { address: "10.0.0.1", port: 43_210 } };
  const tables = {
    products: () => [from("10.0.0.2"), atRouter, from("10.0.0.1")],
    frontend: () => [dialling("stalled")],
  };
  expect(await examine(tables, { canBeBlocked: false })).toMatchObject({
    bypassing: [{ name: "frontend", connections: 1 }],
    blocked: [],
  });
});
