// A real router, as a sidecar on loopback, with the agent's real end of the link. An attached router needs nftables in a
// pod, so the cluster and fault suites test that.
import http from "node:http";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { RouterLink } from "../../src/agent/router/link.ts";
import { startRouter } from "../../src/router/router.ts";
import { PortRouter } from "../../src/shared/net/http/port-router.ts";
import { RouteTable } from "../../src/shared/net/routing/route-table.ts";
import { dial, freePort, listen, localServer } from "../support/loopback.ts";
import { ruleFor } from "../support/rules.ts";

const ID = "products.shop:80";

async function startPod() {
  const application = await listen(
    http.createServer(async (request, response) => {
      await text(request);
      response.end(`pod ${request.headers.baggage ?? ""}`.trim());
    }),
  );
  const port = await freePort();
  const sidecarPorts = new Map([[port, application]]);
  const router = await startRouter({
    podAddress: "127.0.0.1",
    gateway: undefined,
    linkPort: 0,
    sidecarPorts,
    log() {},
  });
  onTestFinished(() => {
    router.terminate();
    for (const each of router.ports.values()) each.close();
  });
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  const call = (headers = {}, { path = "/", body = undefined } = {}) =>
    new Promise((resolve, reject) => {
      const options = { host: "127.0.0.1", port, path, headers, agent, method: body ? "POST" : "GET" };
      http
        .request(options, (response) => resolve(text(response)))
        .on("error", reject)
        .end(body);
    });
  return { router, port, call };
}

/** Links to the router as an agent does. `served` names the keys that the agent really has a laptop for. */
async function linkAgent(pod, wanted, { name = "laptop", served = wanted.routes ?? [], taps = undefined } = {}) {
  const laptop = await localServer(name);
  const table = new RouteTable(served.map((rule) => ({ rule, connect: () => dial(laptop), onMatch() {} })));
  const state = { received: 0, stayed: 0, reports: [] };
  const callers = new PortRouter({ table: () => table, onRequest: () => state.received++, log() {} });
  const { routes = [], liveKeys = [], ...rest } = wanted;
  const keyed = routes.map((rule) => ({ rule, aliases: [] }));
  const config = { id: ID, podPort: pod.port, routes: keyed, copies: [], probePaths: [], ...rest };
  const port = { config, accept: (...caller) => callers.acceptStream(...caller), taps: () => taps };
  const transport = await dial(pod.router.linkPort);
  const link = await RouterLink.open(transport, {
    port: (id) => (id === ID ? port : undefined),
    onReport({ ports }) {
      state.reports = ports;
      for (const { requests } of ports) state.stayed += requests;
    },
  });
  onTestFinished(() => link.close());
  await link.configure({ ports: [config], liveKeys });
  return Object.assign(state, { link, transport });
}

const ANA = { "x-devtunnel-key": "ana" };

test("without an agent, every request goes to the application", async () => {
  const { call } = await startPod();
  expect([await call(), await call(ANA)]).toEqual(["pod", "pod"]);
});

test("on one connection, only the requests with a live key leave the pod", async () => {
  const pod = await startPod();
  const agent = await linkAgent(pod, { routes: [ruleFor("ana")] });
  const responses = [await pod.call(), await pod.call(ANA), await pod.call({ "x-devtunnel-key": "ben" })];
  expect(responses).toEqual(["pod", "laptop", "pod"]);
  expect(agent.received).toBe(1);
  await expect.poll(() => agent.stayed).toBe(2);
});

test("a key that is live on another Service is added to baggage, in the pod", async () => {
  const pod = await startPod();
  const agent = await linkAgent(pod, { liveKeys: ["ana"] });
  expect(await pod.call(ANA)).toBe("pod devtunnel-key=ana");
  expect(agent.received).toBe(0);
});

test("a request that the agent has no route for after all comes back to the application", async () => {
  const pod = await startPod();
  const agent = await linkAgent(pod, { routes: [ruleFor("ana")] }, { served: [] });
  expect(await pod.call(ANA)).toBe("pod");
  expect(agent.received).toBe(1);
});

test("when the link is lost, keyed requests go to the application", async () => {
  const pod = await startPod();
  const agent = await linkAgent(pod, { routes: [ruleFor("ana")] });
  expect(await pod.call(ANA)).toBe("laptop");
  agent.transport.resetAndDestroy();
  expect(await pod.call(ANA)).toBe("pod");
});

test("an agent that is frozen does not hold up unkeyed requests, and keyed ones fall back", async () => {
  const pod = await startPod();
  const agent = await linkAgent(pod, { routes: [ruleFor("ana")] });
  agent.transport.pause();
  expect([await pod.call(), await pod.call(ANA)]).toEqual(["pod", "pod"]);
});

test("probes and scrapes stay in the pod under --all", async () => {
  const pod = await startPod();
  await linkAgent(pod, { routes: [ruleFor("ana", { all: true })], probePaths: ["/alive"] });
  expect(await pod.call({ "user-agent": "curl/8" })).toBe("laptop");
  expect(await pod.call({ "user-agent": "kube-probe/1.35" })).toBe("pod");
  expect(await pod.call({ "user-agent": "Prometheus/3.5.0" })).toBe("pod");
  expect(await pod.call({ "user-agent": "my-own" }, { path: "/alive" })).toBe("pod");
});

test("during a hand-over the newer agent gets a key that both have, and the older one learns of it", async () => {
  const pod = await startPod();
  const older = await linkAgent(pod, { routes: [ruleFor("ana"), ruleFor("ben")] }, { name: "older" });
  expect(older.reports).toMatchObject([{ isShared: false }]);
  await linkAgent(pod, { routes: [ruleFor("ana")] }, { name: "newer" });
  expect([await pod.call(ANA), await pod.call({ "x-devtunnel-key": "ben" })]).toEqual(["newer", "older"]);
  await expect.poll(() => older.reports).toMatchObject([{ isShared: true }]);
});

test("a copied request stays in the pod, and the agent's taps see it with only the bodies that were asked for", async () => {
  const pod = await startPod();
  const events = [];
  const observer = {
    request: ({ method, target }) => events.push(`${method} ${target}`),
    response: ({ status }) => events.push(status),
    body: (side, bytes) => events.push(`${side}: ${bytes}`),
    end() {},
    close: () => events.push("close"),
  };
  const copies = [{ rule: ruleFor("ana"), aliases: [], bodies: ["request"] }];
  const agent = await linkAgent(pod, { copies }, { taps: { tap: () => ({ observer }) } });
  expect(await pod.call({}, { path: "/unkeyed" })).toBe("pod");
  expect(await pod.call(ANA, { path: "/orders", body: "one" })).toBe("pod");
  await expect.poll(() => events).toEqual(["POST /orders", "request: one", 200, "close"]);
  expect(agent.received).toBe(0);
});

test("a sidecar reports a port that it does not serve", async () => {
  const pod = await startPod();
  const { reports } = await linkAgent(pod, { podPort: 9 });
  expect(reports).toMatchObject([{ problem: "its router does not serve port 9" }]);
});
