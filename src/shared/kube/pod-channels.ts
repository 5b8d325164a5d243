import type { WebSocket } from "ws";
import type { KubeClient } from "./client.ts";
import type { Access } from "./cluster.ts";
import { PODS } from "./objects.ts";
import { accessTo, pathOf, type Query, withQuery } from "./paths.ts";

/** The first byte of each message is the number of its channel. */
const CHANNEL_PROTOCOL = "v4.channel.k8s.io";

export interface PodCall {
  namespace: string;
  pod: string;
  subresource: "portforward" | "exec";
  query: Query;
  signal: AbortSignal | undefined;
}

/** Where the call goes, and the right that it needs when made with `verb`. */
export function routeOf(
  { namespace, pod, subresource, query }: PodCall,
  verb: string,
): { path: string; access: Access } {
  return {
    path: withQuery(`${pathOf(PODS, namespace, pod)}/${subresource}`, query),
    access: { ...accessTo(verb, PODS, namespace, pod), resource: `pods/${subresource}` },
  };
}

/** The WebSocket is paused: listen to it, then `resume` it. */
export function openChannels(client: KubeClient, call: PodCall, protocol = CHANNEL_PROTOCOL): Promise<WebSocket> {
  const { path, access } = routeOf(call, "get");
  return client.webSocket(path, protocol, { access, signal: call.signal });
}
