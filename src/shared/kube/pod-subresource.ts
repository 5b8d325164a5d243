import type { WebSocket } from "ws";
import type { KubeClient } from "./client/client.ts";
import type { ResourceAccess } from "./cluster.ts";
import { PODS } from "./objects.ts";
import { accessTo, type QueryParameters, resourcePath, withQuery } from "./paths.ts";

/** The first byte of each message is the number of its channel. */
const CHANNEL_PROTOCOL = "v4.channel.k8s.io";

export interface PodSubresourceRequest {
  namespace: string;
  pod: string;
  subresource: "portforward" | "exec";
  query: QueryParameters;
  signal: AbortSignal | undefined;
}

/** Where the call goes, and the right that it needs when made with `verb`. */
export function subresourceEndpoint(
  { namespace, pod, subresource, query }: PodSubresourceRequest,
  verb: string,
): { path: string; access: ResourceAccess } {
  return {
    path: withQuery(`${resourcePath(PODS, namespace, pod)}/${subresource}`, query),
    access: { ...accessTo(verb, PODS, namespace, pod), resource: `pods/${subresource}` },
  };
}

/** The WebSocket is paused: listen to it, then `resume` it. */
export function openPodWebSocket(
  client: KubeClient,
  call: PodSubresourceRequest,
  protocol = CHANNEL_PROTOCOL,
): Promise<WebSocket> {
  const { path, access } = subresourceEndpoint(call, "get");
  return client.webSocket(path, protocol, { access, signal: call.signal });
}
