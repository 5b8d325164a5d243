// Opens a port-forward by a plain HTTP upgrade to SPDY. A pod needs no other way, as no gateway stands between it and
// the API server, so the agent's bundle takes this file without port-forward.ts.
import type { Duplex } from "node:stream";
import type { ApiClient } from "../client/api-client.ts";
import { type PodSubresourceRequest, subresourceEndpoint } from "../pod-subresource.ts";

export const SPDY = "SPDY/3.1";
export const PORT_FORWARD = "portforward.k8s.io";

export function openPlainUpgrade(client: ApiClient, call: PodSubresourceRequest): Promise<Duplex> {
  const { path, access } = subresourceEndpoint(call, "create");
  const headers = { upgrade: SPDY, "x-stream-protocol-version": PORT_FORWARD };
  return client.upgrade(path, headers, { access, signal: call.signal });
}
