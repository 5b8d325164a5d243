import type { Address, Network } from "../network.ts";
import type { Setting } from "../setting.ts";
import type { Diversions } from "./diversions.ts";

/** The network for laptops' calls: where only a mesh would bring them to a Service's routes, they go there directly. */
export function withShortcuts({ network, pod }: Setting, diversions: Diversions): Network {
  function destinationOf(to: Address): Address {
    for (const diversion of diversions.list()) {
      const port = diversion.shortcut(to.port);
      const { namespace, service } = diversion.name;
      if (port && diversions.view.service(namespace, service)?.spec.clusterIP === to.address) {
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
