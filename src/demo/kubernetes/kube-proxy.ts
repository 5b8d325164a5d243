import type { SocketAddress } from "../../agent/agent.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  SERVICE_NAME_LABEL,
  SERVICES,
  type Service,
} from "../../shared/kube/objects.ts";
import type { ObjectStore } from "./object-store.ts";

export function slicesOf(store: ObjectStore, { metadata }: Service): EndpointSlice[] {
  return store.list(ENDPOINT_SLICES, {
    namespace: metadata.namespace,
    labels: { [SERVICE_NAME_LABEL]: metadata.name },
  });
}

/**
 * Where a TCP connection to `to` may end up. For a cluster IP, those are the ready endpoints, or failing any the ones
 * that still serve while they terminate. Any other address stands for itself.
 */
export function destinationsOf(store: ObjectStore, to: SocketAddress): SocketAddress[] {
  const service = store.list(SERVICES).find(({ spec }) => spec.clusterIP === to.address);
  if (!service) return [to];
  const servicePort = service.spec.ports.find(({ port, protocol }) => port === to.port && protocol === "TCP");
  if (!servicePort) return [];

  const ready: SocketAddress[] = [];
  const leaving: SocketAddress[] = [];
  for (const slice of slicesOf(store, service)) {
    const port = slice.ports.find(
      ({ name, protocol }) => name === (servicePort.name ?? "") && protocol === "TCP",
    )?.port;
    for (const { addresses, conditions } of slice.endpoints) {
      const [address] = addresses;
      if (!address || !port) continue;
      if (conditions.ready !== false) ready.push({ address, port });
      else if (conditions.serving !== false && conditions.terminating) leaving.push({ address, port });
    }
  }
  return ready.length > 0 ? ready : leaving;
}
