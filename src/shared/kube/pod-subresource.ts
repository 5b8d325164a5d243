import type { WebSocket } from "ws";
import type { KubeClient } from "./client/client.ts";
import type { ResourceAccess } from "./cluster.ts";
import { PODS } from "./objects.ts";
import { accessTo, type QueryParameters, resourcePath, withQuery } from "./paths.ts";

/** In this protocol, the first byte of each message is the number of its channel. */
const CHANNEL_PROTOCOL = "v4.channel.k8s.io";

export interface PodSubresourceRequest {
  namespace: string;
  pod: string;
  subresource: "portforward" | "exec";
  query: QueryParameters;
  signal: AbortSignal | undefined;
}

/** Returns the request's path, and the permission that it needs when it is made with `verb`. */
export function subresourceEndpoint(
  { namespace, pod, subresource, query }: PodSubresourceRequest,
  verb: string,
): { path: string; access: ResourceAccess } {
  return {
    path: withQuery(`${resourcePath(PODS, namespace, pod)}/${subresource}`, query),
    access: { ...accessTo(verb, PODS, namespace, pod), resource: `pods/${subresource}` },
  };
}

/** The WebSocket is paused, so add your listeners and then `resume` it. */
export function openPodWebSocket(
  client: KubeClient,
  call: PodSubresourceRequest,
  protocol = CHANNEL_PROTOCOL,
): Promise<WebSocket> {
  const { path, access } = subresourceEndpoint(call, "get");
  return client.webSocket(path, protocol, { access, signal: call.signal });
}
