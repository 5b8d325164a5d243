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

export async function shop(plan = {}) {
  const sample = await startSampleCluster(plan);
  onTestFinished(() => sample.close());
  const ours = { labels: { "devtunnel/role": true as const } };
  return {
    ...sample,
    service: (name = "products") => sample.cluster.get(SERVICES, "shop", name),
    patch: (patch, name = "products") => sample.cluster.patch(SERVICES, "shop", name, patch),
    /** The role of each object that diverting has made. */
    companions: async () =>
      [...(await sample.cluster.list(SERVICES, ours)), ...(await sample.cluster.list(ENDPOINT_SLICES, ours))].map(
        ({ metadata }) => metadata.labels["devtunnel/role"],
      ),
    /** The first word of the answer: who answered. */
    who: async (key?, url = "http://products.shop/") =>
      (await sample.fetch(url, key ? { "x-devtunnel-key": key } : {})).text.split(/\s/)[0],
  };
}

/** Speaks the tunnel's protocol as a daemon does. Each route answers with the laptop's name. */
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
