// This folder defines the HTTP API of a gateway (a relay or an exposed agent), and the calls that an agent makes on a
// relay. Every route except the health check requires a bearer token.

import * as v from "valibot";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Scope } from "./grant.ts";

export const GATEWAY_PATHS = {
  health: "/healthz",
  /** Responds with a ClusterDirectory. */
  clusters: "/v1/clusters",
  /** A WebSocket that carries one laptop's tunnel. Its query is a TunnelQuery. */
  tunnel: "/v1/tunnel",
  /**
   * Only a relay has this route. It is a WebSocket that carries an agent's multiplexer, with a stream for each tunnel.
   */
  agent: "/v1/agent",
} as const;

/** The port of the Service in front of a relay or an exposed agent. */
export const GATEWAY_SERVICE_PORT = 8443;

const Name = v.pipe(v.string(), v.regex(/^[a-z0-9.-]{1,253}$/));

export const ClusterName = v.pipe(
  v.string(),
  v.regex(/^[a-z0-9]([\w.-]{0,61}[a-z0-9])?$/i, "must be up to 63 letters and digits, with only . _ - between them"),
);

export const TunnelQuery = v.object({
  /** The cluster to connect to, among those of a relay. An exposed agent ignores it. */
  cluster: v.optional(ClusterName),
  namespace: Name,
  /** The namespace of the agent to prefer, where several serve `namespace`. */
  agent: v.optional(Name),
});
export type TunnelQuery = v.InferOutput<typeof TunnelQuery>;

/** The body of every error response. */
export const RefusalBody = v.object({ error: v.object({ message: v.string(), hint: v.optional(v.string()) }) });

export const AgentInfo = v.object({
  namespace: Name,
  pod: Name,
  version: v.pipe(v.string(), v.regex(/^[\w.+-]{1,64}$/)),
  serves: v.union([v.literal("all"), v.array(Name)]),
});
export type AgentInfo = v.InferOutput<typeof AgentInfo>;

/** The clusters and agents that one token can reach. An exposed agent lists one cluster, which has no name. */
export const ClusterDirectory = v.object({
  /** The namespaces that the token covers. */
  namespaces: Scope,
  clusters: v.array(
    v.object({
      name: v.optional(v.string()),
      agents: v.array(v.object({ ...AgentInfo.entries, answers: v.boolean() })),
    }),
  ),
});
export type ClusterDirectory = v.InferOutput<typeof ClusterDirectory>;

/** How a relay serves an agent's preview links: its `--preview-url`, and the namespaces of the agent's token. */
export const RelayPreviews = v.object({ url: v.optional(v.string()), namespaces: Scope });
export type RelayPreviews = v.InferOutput<typeof RelayPreviews>;

/** The calls that an agent makes on a relay, on a `control` stream of its multiplexer. */
export const RELAY_API = {
  /**
   * The agent's first call. The cluster's name comes from its token. If two pods of one agent are registered, new
   * tunnels go to the one that started later.
   */
  register: {
    params: v.object({ ...AgentInfo.entries, startedAt: v.number() }),
    result: v.object({ cluster: v.string(), previews: v.optional(RelayPreviews) }),
  },
  /** Says that the agent is shutting down. Its open tunnels continue, but it gets no new ones. */
  leave: { params: Nothing, result: Nothing },
} satisfies Api;

export const MAX_RELAY_MESSAGE_BYTES = 64 << 10;

/**
 * The state of an agent's connection to its relay: the cluster that it is registered as, or why it is not registered.
 * Both are missing during the first attempt.
 */
export const RelayState = v.object({
  cluster: v.optional(v.string()),
  problem: v.optional(v.string()),
  hint: v.optional(v.string()),
});
export type RelayState = v.InferOutput<typeof RelayState>;
