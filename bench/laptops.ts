import { once } from "node:events";
import { TUNNEL_PORT } from "../src/shared/kube/agent-constants.ts";
import { KubeClient } from "../src/shared/kube/client/client.ts";
import { loadKubeTarget } from "../src/shared/kube/config/kubeconfig.ts";
import { portForward } from "../src/shared/kube/port-forward/port-forward.ts";
import { Mux } from "../src/shared/net/multiplexer/multiplexer.ts";
import { writeStreamHeader } from "../src/shared/protocol/tunnel/stream-header.ts";
import { findAgent } from "../src/shared/resources/install/locate.ts";
import { startTunnelSession, type TunnelSession } from "../src/shared/tunnel/session.ts";
import { NAMESPACE } from "./programs.ts";

/**
 * Runs `work` with real tunnels to the agent, each with a different owner. So many daemons would not fit on one
 * machine.
 */
export async function withLaptops<T>(count: number, work: (laptops: TunnelSession[]) => Promise<T>): Promise<T> {
  const client = new KubeClient(await loadKubeTarget({ context: "lab" }, process.env));
  const pod = (await findAgent(client, { namespace: NAMESPACE }))?.pod?.metadata.name ?? "";
  const laptops: TunnelSession[] = [];
  try {
    while (laptops.length < count) {
      const carrier = await portForward(client, NAMESPACE, pod, TUNNEL_PORT);
      const name = `bench-laptop-${laptops.length}`;
      const mux = new Mux(carrier, { side: "client", onStream: (stream) => stream.destroy() });
      laptops.push(await startTunnelSession(mux, { owner: { name, secret: name.repeat(2) } }));
    }
    return await work(laptops);
  } finally {
    for (const { mux } of laptops) mux.close();
    client.close();
  }
}

/** Adds routes to `web`, each with a key and a header of its own, and resolves to a function that removes them. */
export async function addRoutes(
  { agent, welcome }: TunnelSession,
  prefix: string,
  count: number,
): Promise<() => Promise<unknown>> {
  const ids = Array.from({ length: count }, (_, index) => `${prefix}-${index}`);
  const add = (id: string): Promise<unknown> =>
    agent.call("intercept", {
      namespace: welcome.namespace,
      service: "web",
      via: "selector",
      rule: { key: id, matchers: [{ type: "header", name: "x-user", value: id }], match: "any", all: false },
      routes: [{ id, port: "http", to: "nowhere" }],
    });
  for (let start = 0; start < count; start += 100) await Promise.all(ids.slice(start, start + 100).map(add));
  return () => agent.call("leave", { ids });
}

/** Resolves once the stream has carried a request and its response. It stays open. */
export async function holdStream({ mux }: TunnelSession): Promise<void> {
  const stream = mux.open();
  writeStreamHeader(stream, { type: "dial", host: `web-pods.${NAMESPACE}`, port: 80 });
  stream.write("GET / HTTP/1.1\r\nHost: web\r\n\r\n");
  await once(stream, "data");
  stream.on("error", () => {});
}
