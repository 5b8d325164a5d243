// What the agent and a router say to each other. The agent opens the link, as a port-forward to the router's pod. A
// router listens for links only on its pod's loopback address, so Kubernetes authenticates both ends: only someone who
// may port-forward to that pod can act as an agent, and the port-forward can lead to no other pod. No NetworkPolicy
// applies to it.
//
// The link carries the tunnel's multiplexer. Its streams start with the headers of tunnel/stream-header.ts: `control`
// for the calls below, `caller` and `tap` from the router, and `application` from the agent. A router may be older or
// newer than the agent, so within a protocol version, fields and calls are only ever added.
import * as v from "valibot";
import { RouteRule } from "../../net/routing/rule.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { DisplayText, Port } from "../tunnel/fields.ts";

export const ROUTER_PROTOCOLS: readonly number[] = [1];

/** The variables of a router's container. */
export const ROUTER_VARIABLES = {
  podAddress: "POD_IP",
  /** The loopback port on which it accepts links. */
  linkPort: "DEVTUNNEL_LINK_PORT",
  /** Only a sidecar has this: pairs of the router's port and the application's, as in `61100:8080,61101:9090`. */
  sidecarPorts: "DEVTUNNEL_PORTS",
} as const;

export const MAX_BYPASSING = 10;

/** A rule, and further keys that it matches. */
const KeyedRule = v.object({ rule: RouteRule, aliases: v.array(v.string()) });
export type KeyedRule = v.InferOutput<typeof KeyedRule>;

/** What the agent wants of the requests that one port of a Service sends to this pod. */
const PortConfig = v.object({
  /** Names the Service's port. The router quotes it in its streams and reports. */
  id: v.string(),
  /** The pod's port that the Service leads to. */
  podPort: Port,
  /** Requests that match one of these go to the agent. */
  routes: v.array(KeyedRule),
  /** Requests that match one of these and stay in the pod are copied to the agent, with the bodies listed. */
  copies: v.array(v.object({ ...KeyedRule.entries, bodies: v.array(v.picklist(["request", "answer"])) })),
  /** The paths of the kubelet's probes that set their own User-Agent, which would otherwise identify them. */
  probePaths: v.array(v.string()),
  /** Set if the kubelet probes this port over TLS. Such a probe can be recognized only by where it comes from. */
  nodeAddress: v.optional(v.string()),
});
export type PortConfig = v.InferOutput<typeof PortConfig>;

const RouterConfig = v.object({
  ports: v.array(PortConfig),
  /** Every key that is in use anywhere. The router copies these into `baggage`, as the agent does. */
  liveKeys: v.array(v.string()),
});
export type RouterConfig = v.InferOutput<typeof RouterConfig>;

/** The `problem` of a port whose router has started before the container that loads the rules has run. */
export const RULES_MISSING = "its redirect rules are not loaded";

const PortReport = v.object({
  id: v.string(),
  /** Why new connections to the port do not pass the router. Left out if they do. */
  problem: v.optional(DisplayText),
  /** The addresses of some callers whose connections are older than the router's lease, and so bypass it. */
  bypassing: v.pipe(v.array(v.pipe(v.string(), v.ip())), v.maxLength(MAX_BYPASSING)),
  /** How many requests have stayed in the pod since the last report. */
  requests: v.number(),
  /** Whether another agent pod has configured this port too, as the next one does during a hand-over. */
  isShared: v.boolean(),
});
export type PortReport = v.InferOutput<typeof PortReport>;

const RouterReport = v.object({ ports: v.array(PortReport) });
export type RouterReport = v.InferOutput<typeof RouterReport>;

/** The calls that a router serves. */
export const ROUTER_API = {
  hello: {
    params: v.object({ protocols: v.array(v.number()) }),
    result: v.object({ protocol: v.number(), version: DisplayText }),
  },
  /** Replaces all that this link has asked for. It returns once the router has tried to take each port. */
  configure: { params: RouterConfig, result: RouterReport },
  /**
   * Asks an attached router to exit once its callers have left. It refuses (`isStopping` is false) while any link has
   * ports configured, and so does a sidecar.
   */
  stop: { params: Nothing, result: v.object({ isStopping: v.boolean() }) },
} satisfies Api;

/** The calls that a router makes. */
export const ROUTER_OWNER_API = {
  /** Sent when something in the report has changed, at most a few times a second. */
  report: { params: RouterReport, result: Nothing },
} satisfies Api;
