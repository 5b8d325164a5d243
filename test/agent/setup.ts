import { createServer } from "node:http";
import { onTestFinished } from "vitest";
import { startSampleCluster } from "../../src/demo/sample-cluster.ts";
import { ENDPOINT_SLICES, SERVICES } from "../../src/shared/kube/objects.ts";
import { Mux } from "../../src/shared/net/multiplexer/multiplexer.ts";
import { AGENT_API, LAPTOP_API } from "../../src/shared/protocol/tunnel/messages.ts";
import { confirmStream, readStreamHeader, writeStreamHeader } from "../../src/shared/protocol/tunnel/stream-header.ts";
import { Peer } from "../../src/shared/util/rpc.ts";
import { ruleFor } from "../support/rules.ts";

export const PRODUCTS = { namespace: "shop", service: "products" };

/** Starts the sample cluster in memory, with an agent, and adds shorthands for the namespace `shop`. */
export async function shop(options = {}) {
  const sample = await startSampleCluster(options);
  onTestFinished(() => sample.close());
  const managed = { labels: { "devtunnel/role": true as const } };
  return {
    ...sample,
    service: (name = "products") => sample.cluster.get(SERVICES, "shop", name),
    patch: (patch, name = "products") => sample.cluster.patch(SERVICES, "shop", name, patch),
    /** Lists the role of each object that devtunnel manages beside a diverted Service. */
    managedRoles: async () =>
      [...(await sample.cluster.list(SERVICES, managed)), ...(await sample.cluster.list(ENDPOINT_SLICES, managed))].map(
        ({ metadata }) => metadata.labels["devtunnel/role"],
      ),
    /** Sends a request, and returns the first word of the response, which names the server that handled it. */
    who: async (key?, url = "http://products.shop/") =>
      (await sample.fetch(url, key ? { "x-devtunnel-key": key } : {})).text.split(/\s/)[0],
  };
}

/** Connects a fake laptop that speaks the tunnel's protocol as a daemon does. Its routes respond with its name. */
export async function laptop(agent, name, keep = []) {
  const server = createServer((_, response) => response.end(`${name}\n`));
  const mux = new Mux(await agent.openTransport(), {
    side: "client",
    async onStream(stream) {
      await readStreamHeader(stream);
      confirmStream(stream);
      server.emit("connection", stream);
    },
  });
  onTestFinished(() => mux.close());
  const control = mux.open();
  writeStreamHeader(control, { type: "control" });
  const peer = new Peer(control, {
    serves: LAPTOP_API,
    handlers: { goaway: () => ({}) },
    calls: AGENT_API,
    name: "agent",
  });
  const owner = { name, secret: name.padEnd(16, "-") };
  return {
    mux,
    welcome: await peer.call("hello", { protocols: [1], version: "test", owner, keep }),
    call: peer.call.bind(peer),
    intercept: ({ id = "one", port, rule, ...rest } = {}) =>
      peer.call("intercept", {
        ...PRODUCTS,
        rule: ruleFor(name, rule),
        routes: [{ id, port, to: "localhost:8000" }],
        ...rest,
      }),
    leave: (id = "one") => peer.call("leave", { ids: [id] }),
    routes: async () => (await peer.call("list", {})).routes,
  };
}
