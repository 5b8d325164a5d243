// This folder defines what a laptop and the agent say to each other through a tunnel. stream-header.ts has the header
// that opens each stream, and this file has the calls on the control stream. Within a protocol version, fields and
// calls are only ever added, and results use plain strings wherever a newer agent may have more values.
import * as v from "valibot";
import { UDP_FEATURE } from "../../net/datagrams.ts";
import { RouteRule } from "../../net/routing/rule.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { RelayState } from "../gateway/api.ts";
import { Scope } from "../gateway/grant.ts";
import { TAPS_FEATURE, TapReport, TapRequest } from "../traffic/taps.ts";
import { ClientId, DisplayText, KubeName, Port } from "./fields.ts";

/** The protocol versions that this release speaks. The agent picks the highest that both sides have. */
export const PROTOCOLS: readonly number[] = [1];

/** Announced by an agent that dials a route's `remote` itself. An older agent would silently ignore that field. */
export const REMOTE_FEATURE = "remote";

/** Announced by an agent that knows `--via pod`, and workloads without a Service. */
export const ROUTERS_FEATURE = "routers";
/** The features that were added within a protocol version. A laptop checks that the agent has one before using it. */
export const FEATURES: readonly string[] = [REMOTE_FEATURE, UDP_FEATURE, TAPS_FEATURE, ROUTERS_FEATURE];

export const MAX_CONTROL_MESSAGE_BYTES = 1 << 20;

const ServiceName = v.object({ namespace: KubeName, service: KubeName });
export type ServiceName = v.InferOutput<typeof ServiceName>;

/** The strategies for diverting a Service, which are the values of `--via`. `gateway` means Kubernetes' Gateway API. */
export const Via = v.picklist(["selector", "slices", "istio", "gateway", "pod"]);
export type Via = v.InferOutput<typeof Via>;

/** The strategies that leave the Service unchanged, and add matches to a service mesh's routes. */
export type MeshVia = Extract<Via, "istio" | "gateway">;

export function isMesh(via: string | undefined): via is MeshVia {
  return via === "istio" || via === "gateway";
}

/**
 * The options of every command that diverts a Service. The CLI fills each field from the flag of the same name, and the
 * daemon passes them on whole. A new field must be optional, and an older daemon or agent ignores it.
 */
export const DivertOptions = v.object({
  via: v.optional(Via),
  /** Diverts even if that changes who may call the Service, or which pod a caller gets. */
  force: v.optional(v.boolean(), false),
});
export type DivertOptions = v.InferOutput<typeof DivertOptions>;

/** The options of `intercept` and `run`. They travel in the same way. Add an option that concerns only routes here. */
export const InterceptOptions = v.object({ ...DivertOptions.entries });

const DivertRequest = v.object({ ...ServiceName.entries, ...DivertOptions.entries });
export type DivertRequest = v.InferOutput<typeof DivertRequest>;

/** An address in the cluster that receives a route's requests in place of the laptop. */
export const RemoteAddress = v.object({
  host: v.pipe(v.string(), v.regex(/^[\w.:-]{1,253}$/)),
  port: Port,
  /** If true, `host` is the name of a pod in the namespace of the route's Service. */
  pod: v.optional(v.boolean(), false),
});
export type RemoteAddress = v.InferOutput<typeof RemoteAddress>;

export const InterceptRequest = v.object({
  ...ServiceName.entries,
  ...InterceptOptions.entries,
  rule: RouteRule,
  routes: v.pipe(
    v.array(
      v.object({
        /**
         * Chosen by the laptop. The agent opens streams by this id, so it can never choose which address the laptop
         * dials.
         */
        id: ClientId,
        /**
         * The number or name of the Service's port. If it is left out, the agent takes the Service's only HTTP port.
         */
        port: v.optional(DisplayText),
        /** Describes the destination to people, as in "localhost:8000". */
        to: DisplayText,
        /** If this is set, the agent sends the requests to this address, and not to the laptop. */
        remote: v.optional(RemoteAddress),
      }),
    ),
    v.minLength(1),
    v.maxLength(100),
  ),
});
export type InterceptRequest = v.InferOutput<typeof InterceptRequest>;

/** With `--via pod`: how many of the ready pods have a router that takes the port. */
const PodCoverage = v.optional(v.object({ routed: v.number(), ready: v.number() }));

export const RouteReport = v.object({
  ...ServiceName.entries,
  id: v.string(),
  port: v.number(),
  portName: v.optional(v.string()),
  rule: RouteRule,
  to: v.string(),
  owner: v.string(),
  mine: v.boolean(),
  /** For a sandbox's route, these name the sandbox and the workload in it. */
  sandbox: v.optional(v.string()),
  workload: v.optional(v.string()),
  /**
   * One of:
   *   active      probes through the Service have arrived at the agent
   *   pending     they have not arrived yet
   *   unverified  the Service is diverted, but the agent cannot prove it with a probe
   *   offline     the route's laptop is disconnected
   *   failed      the agent gave up and restored the Service; `reason` says why
   */
  state: v.string(),
  reason: v.optional(v.string()),
  /** The strategy by which the route's Service is diverted. */
  via: v.optional(v.string()),
  pods: PodCoverage,
  /** How many requests the route has taken. */
  matched: v.number(),
  /** How many requests its port has received since the route was added, wherever they went. */
  seen: v.number(),
  since: v.string(),
});
export type RouteReport = v.InferOutput<typeof RouteReport>;

export const DiversionReport = v.object({
  ...ServiceName.entries,
  via: v.string(),
  /** Whether `devtunnel enable` keeps the Service diverted even without routes. */
  enabled: v.boolean(),
  /** Whether traffic returns to the pods by itself if the agent dies. */
  fallback: v.boolean(),
  pods: PodCoverage,
  state: v.string(),
  reason: v.optional(v.string()),
});
export type DiversionReport = v.InferOutput<typeof DiversionReport>;

export const DivertResult = v.object({
  diversion: DiversionReport,
  /** Whole sentences to show the user, for example that the Service has no ready pod or no fallback. */
  warnings: v.array(v.string()),
  /** The Service's ports whose name or number suggests that they do not speak HTTP. */
  notHttp: v.optional(v.array(v.number())),
  /** What the laptop needs to look for connections that bypass the agent. */
  workload: v.object({
    selector: v.record(v.string(), v.string()),
    clusterIP: v.string(),
    servicePorts: v.array(v.number()),
    podPorts: v.array(v.number()),
    agentAddress: v.string(),
  }),
});
export type DivertResult = v.InferOutput<typeof DivertResult>;

const OwnerIdentity = v.object({
  /** Proves that routes belong to this laptop. The agent never reveals it. */
  secret: v.pipe(v.string(), v.minLength(16), v.maxLength(200)),
  /** The name shown to people, as `user@machine`. */
  name: DisplayText,
});
export type OwnerIdentity = v.InferOutput<typeof OwnerIdentity>;

export const HelloResult = v.object({
  protocol: v.number(),
  version: v.string(),
  pod: v.string(),
  namespace: v.string(),
  /** The namespaces whose Services the agent may divert. */
  namespaces: Scope,
  clusterDomain: v.string(),
  /**
   * The ids in `keep` whose routes the agent still had. Those are live again; the laptop must declare the others again.
   */
  kept: v.array(v.string()),
  /** The entries of FEATURES that this agent supports. */
  features: v.optional(v.array(v.string()), () => []),
});
export type HelloResult = v.InferOutput<typeof HelloResult>;

const ServiceEntry = v.object({
  name: v.string(),
  namespace: v.string(),
  ports: v.array(Port),
  pods: v.array(v.string()),
});

/**
 * Lets a laptop without Kubernetes credentials follow the Services that the agent sees. Each call returns one page of
 * the list. After the last page, the next call waits until the list has changed.
 */
const SERVICES_CALL = {
  params: v.object({ namespaces: v.optional(Scope, "all") }),
  result: v.object({
    entries: v.array(ServiceEntry),
    /** Whether this list has another page. */
    more: v.boolean(),
    /** Why the list may be stale or incomplete. */
    problem: v.optional(v.string()),
  }),
};
export type ServicePage = v.InferOutput<typeof SERVICES_CALL.result>;

/** Wraps a call that only the CLI and the agent need to understand, so that the daemon can pass it on unread. */
const NESTED_CALL = { params: v.object({ method: v.string(), params: v.unknown() }), result: v.unknown() };

/**
 * The calls that a laptop makes to the agent. agent/session.ts handles them. A token that is limited to some namespaces
 * may make only the calls that have a rule in agent/grant-guard.ts.
 */
export const AGENT_API = {
  /**
   * The first call on a tunnel. It closes the owner's older tunnel, and removes the owner's routes that are not in
   * `keep`.
   */
  hello: {
    params: v.object({
      protocols: v.array(v.number()),
      version: DisplayText,
      /** Left out for a read-only session. */
      owner: v.optional(OwnerIdentity),
      keep: v.optional(v.array(ClientId), () => []),
    }),
    result: HelloResult,
  },
  /**
   * Adds all the routes or none, and returns once they work. It replaces the owner's route with the same port and key.
   */
  intercept: {
    params: InterceptRequest,
    result: v.object({ ...DivertResult.entries, routes: v.array(RouteReport), replaced: v.array(v.string()) }),
  },
  /** Removes routes, and returns once each Service that nothing needs any more is restored. Unknown ids are ignored. */
  leave: { params: v.object({ ids: v.array(ClientId) }), result: v.object({ warnings: v.array(v.string()) }) },
  list: {
    params: Nothing,
    result: v.object({
      routes: v.array(RouteReport),
      diversions: v.array(DiversionReport),
      taps: v.optional(v.array(TapReport), () => []),
    }),
  },
  /**
   * Adds a tap, and returns once it works. It replaces the owner's tap with the same id, or the same kind, port and
   * key.
   */
  tap: {
    params: v.object({ ...TapRequest.entries, ...DivertOptions.entries }),
    result: v.object({ tap: TapReport, diverted: v.array(DivertResult), replaced: v.array(v.string()) }),
  },
  /** Removes taps, as `leave` removes routes. */
  untap: { params: v.object({ ids: v.array(ClientId) }), result: v.object({ warnings: v.array(v.string()) }) },
  /** Diverts a Service and keeps it diverted without routes, so that later intercepts start at once. */
  enable: { params: DivertRequest, result: DivertResult },
  /** Undoes `enable`. The result's `routes` counts the routes and taps that still keep the Service diverted. */
  disable: { params: ServiceName, result: v.object({ wasEnabled: v.boolean(), routes: v.number() }) },
  /** Lists the preflight issues (`obstacles`) of each Service in a namespace, and changes nothing. */
  examine: {
    params: v.object({ namespace: KubeName }),
    result: v.object({
      obstacles: v.array(v.object({ service: v.string(), kind: v.string(), message: v.string(), hint: v.string() })),
    }),
  },
  services: SERVICES_CALL,
  /** Carries one of the calls that protocol/sandbox defines. */
  sandboxes: NESTED_CALL,
  /** Carries one of the calls that protocol/preview defines. */
  previews: NESTED_CALL,
  /** Reports the state of the agent's link to a relay. */
  relay: { params: Nothing, result: RelayState },
} satisfies Api;

/** The calls that the agent makes to a laptop. */
export const LAPTOP_API = {
  /**
   * Says that the agent is shutting down. Open streams go on. The laptop should open a tunnel to the next agent pod,
   * and then close this one.
   */
  goaway: { params: Nothing, result: Nothing },
} satisfies Api;
