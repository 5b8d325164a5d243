import type { AgentNetwork, SocketAddress } from "../context.ts";
import type { AgentContext } from "../setting.ts";
import type { Diversions } from "./diversions.ts";

/** The network for laptops' calls: where only a mesh would bring them to a Service's routes, they go there directly. */
export function withMeshBypass({ network, pod }: AgentContext, diversions: Diversions): AgentNetwork {
  function destinationOf(to: SocketAddress): SocketAddress {
    for (const diversion of diversions.list()) {
      const port = diversion.directPort(to.port);
      const { namespace, service } = diversion.name;
      if (port && diversions.cache.service(namespace, service)?.spec.clusterIP === to.address) {
        return { address: pod.address, port };
      }
    }
    return to;
  }

  return {
    connect: (to, timeoutMs, use) => network.connect(destinationOf(to), timeoutMs, use),
    resolve: network.resolve.bind(network),
    listen: network.listen.bind(network),
    relayUdp: network.relayUdp.bind(network),
    ...(network.connectUdp && { connectUdp: network.connectUdp.bind(network) }),
  };
}
