// This folder is the contract between the CLI and the daemon, and this file holds the calls on the daemon's socket. A
// daemon keeps running across an upgrade, so the two may be of different releases, and fields and calls are only ever
// added.
import * as v from "valibot";
import { KubeCredential, KubeTarget } from "../../kube/config/target.ts";
import { RoutingKey } from "../../net/routing/rule.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Profile } from "../profile.ts";
import { TAP_API, TapStatus } from "../traffic/api.ts";
import { AGENT_API, DivertResult, InterceptRequest, RouteReport } from "../tunnel/messages.ts";
import { LocalAddress } from "./local-address.ts";
import { MAX_MAPPINGS, ProxyMapping } from "./mapping.ts";

/** The profile, cluster and namespace that a connection leads to. */
export const Destination = v.object({
  profile: v.string(),
  type: v.string(),
  context: v.optional(v.string()),
  server: v.optional(v.string()),
  namespace: v.string(),
});
export type Destination = v.InferOutput<typeof Destination>;

export { LocalAddress };

/** Where an intercept's requests go. */
export const RouteAddress = v.object({
  ...LocalAddress.entries,
  /**
   * Set if the address is in the cluster, where the agent dials it. `host` is then a host name or IP address, or a
   * pod's name.
   */
  remote: v.optional(v.picklist(["host", "pod"])),
  /** The pod's uid, if it is to be deleted when the route ends. */
  cleanup: v.optional(v.string()),
});
export type RouteAddress = v.InferOutput<typeof RouteAddress>;

const Hosts = v.object({
  /** Whether this machine resolves cluster names. Without that they work only through the proxy. */
  published: v.boolean(),
  count: v.number(),
  skipped: v.array(v.object({ name: v.string(), reason: v.string() })),
  /** The reason why cluster names do not work although they should. */
  problem: v.optional(v.string()),
  warning: v.optional(v.string()),
});

/** What the daemon knows without asking the cluster. */
export const ConnectionSummary = v.object({
  ...Destination.entries,
  key: v.string(),
  hosts: Hosts,
  socks: v.string(),
  /** The URL of a proxy auto-config script, which has a browser use the proxy only for cluster names. */
  proxyAutoConfig: v.optional(v.string()),
  /** Whether HTTP requests to cluster names get the key. */
  injectKey: v.optional(v.boolean(), false),
  agent: v.optional(v.object({ pod: v.string(), namespace: v.string(), version: v.string() })),
  daemon: v.object({ pid: v.number(), version: v.string(), log: v.string() }),
});
export type ConnectionSummary = v.InferOutput<typeof ConnectionSummary>;

export const InterceptStatus = v.object({
  ...v.pick(RouteReport, ["service", "namespace", "port", "portName", "to"]).entries,
  key: v.string(),
  ...v.pick(RouteReport, ["state", "reason", "via", "pods", "matched", "seen", "rule"]).entries,
  /** Whether something accepts connections at `to`. */
  listening: v.boolean(),
});
export type InterceptStatus = v.InferOutput<typeof InterceptStatus>;

/** A sandbox whose `local` workloads go to this machine, with their routes. */
export const LocalSandbox = v.object({
  name: v.string(),
  routingKey: v.string(),
  status: v.object({ ready: v.boolean(), reason: v.string(), message: v.string() }),
  routes: v.array(v.pick(RouteReport, ["service", "namespace", "port", "to", "state", "matched"])),
  addresses: v.array(v.pick(InterceptStatus, ["to", "listening"])),
});
export type LocalSandbox = v.InferOutput<typeof LocalSandbox>;

export const ConnectionStatus = v.object({
  healthy: v.boolean(),
  ...ConnectionSummary.entries,
  tunnel: v.object({
    state: v.picklist(["up", "silent", "reconnecting"]),
    rttMs: v.nullable(v.number()),
    reconnects: v.number(),
    reason: v.optional(v.string()),
  }),
  intercepts: v.array(InterceptStatus),
  sandboxes: v.optional(v.array(LocalSandbox), () => []),
  /** Mirrors, overrides, recordings and traces. */
  taps: v.optional(v.array(TapStatus), () => []),
  notices: v.array(v.string()),
});
export type ConnectionStatus = v.InferOutput<typeof ConnectionStatus>;

/** The agent's request, with `ports` in place of its `routes`, because the daemon chooses each route's id. */
export const DaemonInterceptRequest = v.object({
  ...v.omit(InterceptRequest, ["routes"]).entries,
  ports: v.pipe(v.array(v.object({ port: v.optional(v.string()), to: RouteAddress })), v.minLength(1)),
});
export type DaemonInterceptRequest = v.InferOutput<typeof DaemonInterceptRequest>;

export const InterceptResult = v.object({ ...DivertResult.entries, intercepts: v.array(InterceptStatus) });
export type InterceptResult = v.InferOutput<typeof InterceptResult>;

export const LeaveResult = v.object({
  left: v.array(v.pick(InterceptStatus, ["service", "namespace", "port", "key"])),
  warnings: v.array(v.string()),
});
export type LeaveResult = v.InferOutput<typeof LeaveResult>;

export const EndRunResult = v.object({
  ...LeaveResult.entries,
  /** The routes that were removed. An older daemon leaves this out. */
  left: v.optional(LeaveResult.entries.left, () => []),
  /** True if a session made the connection, this was the last session, and nothing lasting needs the connection. */
  unused: v.boolean(),
});
export type EndRunResult = v.InferOutput<typeof EndRunResult>;

const CommitResult = v.object({ warnings: v.optional(v.array(v.string()), () => []) });

/** The Kubernetes settings that a connection was made with. They hold secrets, so never print or log them. */
export const ConnectionKube = v.object({
  profile: Profile,
  target: KubeTarget,
  credential: v.optional(KubeCredential),
});
export type ConnectionKube = v.InferOutput<typeof ConnectionKube>;

export const DAEMON_API = {
  /** Responds at once, even during start-up. Calls that need the connection wait until start-up is over. */
  ping: { params: Nothing, result: v.object({ destination: Destination }) },
  summary: { params: Nothing, result: ConnectionSummary },
  status: { params: Nothing, result: ConnectionStatus },
  /** The Services that the daemon has listed, and the connection's namespace. */
  serviceNames: {
    params: Nothing,
    result: v.object({
      namespace: v.string(),
      services: v.array(v.object({ name: v.string(), namespace: v.string() })),
    }),
  },
  /** Publishes cluster names through a root helper, on a connection that has none. */
  publishNames: { params: v.object({ helperAddress: v.string() }), result: ConnectionSummary },
  /** Adds routes. If the caller's socket closes before the response, they are removed again. */
  intercept: { params: DaemonInterceptRequest, result: InterceptResult },
  /**
   * Ends the user's intercepts and lasting taps on a Service, or on all Services if none is named. Without a namespace,
   * a Service of that name in any namespace matches.
   */
  leave: {
    params: v.object({ service: v.optional(v.string()), namespace: v.optional(v.string()) }),
    result: LeaveResult,
  },
  injectKey: { params: v.object({ on: v.boolean() }), result: ConnectionSummary },
  /** Responds once the daemon listens for all the mappings. It serves them until the caller's socket closes. */
  proxy: {
    params: v.object({ key: RoutingKey, mappings: v.pipe(v.array(ProxyMapping), v.maxLength(MAX_MAPPINGS)) }),
    result: v.object({ mappings: v.array(ProxyMapping), warnings: v.array(v.string()) }),
  },
  /** Never responds. Its progress messages say why connections to the caller's mappings fail. */
  proxyFailures: { params: Nothing, result: Nothing },
  /**
   * Begins a session, which lasts until `endRun` or until the caller's socket closes. `connected` says that the caller
   * made the connection. With `undoable`, the caller's intercepts, taps and `enable` calls are undone when the session
   * ends, unless it has committed them. A daemon that supports this says so in the result.
   */
  beginRun: {
    params: v.object({ connected: v.boolean(), undoable: v.optional(v.boolean(), false) }),
    result: v.object({
      undoable: v.optional(v.boolean(), false),
      /** The tunnel's features that the daemon knows. Release 0.1.0 leaves this out. */
      features: v.optional(v.array(v.string()), () => []),
    }),
  },
  /** Adds an intercept that ends with the caller's session. It fails rather than replace another intercept. */
  runIntercept: { params: DaemonInterceptRequest, result: InterceptResult },
  /** Makes the changes of the caller's session final. */
  commit: { params: Nothing, result: CommitResult },
  /** Commits, and keeps a connection that a session made until the user disconnects. */
  stay: { params: Nothing, result: CommitResult },
  /** Ends the caller's session. */
  endRun: { params: Nothing, result: EndRunResult },
  ...TAP_API,
  list: AGENT_API.list,
  enable: AGENT_API.enable,
  disable: AGENT_API.disable,
  examine: AGENT_API.examine,
  sandboxes: AGENT_API.sandboxes,
  previews: AGENT_API.previews,
  /** `kube` is left out if the connection has no Kubernetes credentials. */
  kube: { params: Nothing, result: v.object({ kube: v.optional(ConnectionKube) }) },
  /**
   * Responds once the routes and the cluster names are gone, and then the daemon ends. With `ifUnused`, it does nothing
   * but respond with `inUse` if a command has begun to use the connection since `endRun` reported it as unused.
   */
  disconnect: {
    params: v.object({ ifUnused: v.optional(v.boolean()) }),
    result: v.object({ ...LeaveResult.entries, inUse: v.optional(v.boolean()) }),
  },
} satisfies Api;
