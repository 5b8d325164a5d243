import * as v from "valibot";
import { Credential, KubeTarget } from "../../kube/target.ts";
import { Key, Rule } from "../../net/routing/rule.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { Profile } from "../profile.ts";
import { TAP_API, TapStatus } from "../traffic/api.ts";
import { AGENT_API, Diverted, RouteReport } from "../tunnel/messages.ts";
import { LocalAddress } from "./local-address.ts";
import { MAX_MAPPINGS, Mapping } from "./mapping.ts";

// The calls that the CLI makes on the daemon. A newer CLI may meet an older daemon, so fields are only ever added.

/** What a connection leads to. */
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
  /** It is in the cluster, and the agent dials it: `host` is a name or address there, or the name of a pod. */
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
  /** Why names that should work do not. */
  problem: v.optional(v.string()),
  warning: v.optional(v.string()),
});

/** What the daemon knows without asking the cluster. */
export const Summary = v.object({
  ...Destination.entries,
  key: v.string(),
  hosts: Hosts,
  socks: v.string(),
  /** The URL of a script that has a browser use the proxy for cluster names only. */
  proxyAutoConfig: v.optional(v.string()),
  /** Whether HTTP requests to cluster names get the key. */
  injectKey: v.optional(v.boolean(), false),
  agent: v.optional(v.object({ pod: v.string(), namespace: v.string(), version: v.string() })),
  daemon: v.object({ pid: v.number(), version: v.string(), log: v.string() }),
});
export type Summary = v.InferOutput<typeof Summary>;

export const Intercept = v.object({
  ...v.pick(RouteReport, ["service", "namespace", "port", "portName", "to"]).entries,
  key: v.string(),
  ...v.pick(RouteReport, ["state", "reason", "via", "matched", "seen", "rule"]).entries,
  /** Whether something accepts connections at `to`. */
  listening: v.boolean(),
});
export type Intercept = v.InferOutput<typeof Intercept>;

/** A sandbox whose `local` workloads go to this machine, with their routes. */
export const LocalSandbox = v.object({
  name: v.string(),
  routingKey: v.string(),
  status: v.object({ ready: v.boolean(), reason: v.string(), message: v.string() }),
  routes: v.array(v.pick(RouteReport, ["service", "namespace", "port", "to", "state", "matched"])),
  addresses: v.array(v.pick(Intercept, ["to", "listening"])),
});
export type LocalSandbox = v.InferOutput<typeof LocalSandbox>;

export const Status = v.object({
  healthy: v.boolean(),
  ...Summary.entries,
  tunnel: v.object({
    state: v.picklist(["up", "silent", "reconnecting"]),
    rttMs: v.nullable(v.number()),
    reconnects: v.number(),
    reason: v.optional(v.string()),
  }),
  intercepts: v.array(Intercept),
  sandboxes: v.optional(v.array(LocalSandbox), () => []),
  /** Mirrors, overrides, recordings and traces. */
  taps: v.optional(v.array(TapStatus), () => []),
  notices: v.array(v.string()),
});
export type Status = v.InferOutput<typeof Status>;

export const InterceptOrder = v.object({
  ...AGENT_API.enable.params.entries,
  rule: Rule,
  ports: v.pipe(v.array(v.object({ port: v.optional(v.string()), to: RouteAddress })), v.minLength(1)),
});
export type InterceptOrder = v.InferOutput<typeof InterceptOrder>;

export const Intercepted = v.object({ ...Diverted.entries, intercepts: v.array(Intercept) });
export type Intercepted = v.InferOutput<typeof Intercepted>;

export const Left = v.object({
  left: v.array(v.pick(Intercept, ["service", "namespace", "port", "key"])),
  warnings: v.array(v.string()),
});
export type Left = v.InferOutput<typeof Left>;

export const RunEnded = v.object({
  ...Left.entries,
  /** An older daemon does not say. */
  left: v.optional(Left.entries.left, () => []),
  /** The connection was made for runs, and this was the last. */
  unused: v.boolean(),
});
export type RunEnded = v.InferOutput<typeof RunEnded>;

/** What a connection was made with. It holds secrets: never print or log it. */
export const ConnectionKube = v.object({ profile: Profile, target: KubeTarget, credential: v.optional(Credential) });
export type ConnectionKube = v.InferOutput<typeof ConnectionKube>;

export const DAEMON_API = {
  /** Answers at once, also during start-up. Every other call but `disconnect` waits until that is over. */
  ping: { params: Nothing, result: v.object({ destination: Destination }) },
  summary: { params: Nothing, result: Summary },
  status: { params: Nothing, result: Status },
  /** The Services that the daemon has listed, and the connection's namespace. */
  serviceNames: {
    params: Nothing,
    result: v.object({
      namespace: v.string(),
      services: v.array(v.object({ name: v.string(), namespace: v.string() })),
    }),
  },
  /** Publishes cluster names through a root helper, on a connection that has none. */
  publishNames: { params: v.object({ helperAddress: v.string() }), result: Summary },
  /** Withdrawn if the caller goes before the answer. */
  intercept: { params: InterceptOrder, result: Intercepted },
  /** Without a Service, all of them. Without a namespace, the Service of that name in any. */
  leave: { params: v.object({ service: v.optional(v.string()), namespace: v.optional(v.string()) }), result: Left },
  injectKey: { params: v.object({ on: v.boolean() }), result: Summary },
  /** Answers once it listens for all the mappings, and goes on until the caller goes. */
  proxy: {
    params: v.object({ key: Key, mappings: v.pipe(v.array(Mapping), v.maxLength(MAX_MAPPINGS)) }),
    result: v.object({ mappings: v.array(Mapping), warnings: v.array(v.string()) }),
  },
  /** Never answers. Its progress says why connections to the caller's mappings fail. */
  proxyFailures: { params: Nothing, result: Nothing },
  /** Begins a `run`, which ends when its caller goes. `connected` says that this run made the connection. */
  beginRun: { params: v.object({ connected: v.boolean() }), result: Nothing },
  /** An intercept that ends with the caller's run, and replaces none. */
  runIntercept: { params: InterceptOrder, result: Intercepted },
  endRun: { params: Nothing, result: RunEnded },
  /** Has a connection that a run made outlast it. */
  stay: { params: Nothing, result: Nothing },
  ...TAP_API,
  list: AGENT_API.list,
  enable: AGENT_API.enable,
  disable: AGENT_API.disable,
  examine: AGENT_API.examine,
  sandboxes: AGENT_API.sandboxes,
  previews: AGENT_API.previews,
  /** Nothing, on a connection without Kubernetes credentials. */
  kube: { params: Nothing, result: v.object({ kube: v.optional(ConnectionKube) }) },
  /** Answers once the routes are left and the names are gone. The daemon then ends. */
  disconnect: { params: Nothing, result: Left },
} satisfies Api;
