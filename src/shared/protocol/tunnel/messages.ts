import * as v from "valibot";
import { UDP_FEATURE } from "../../net/datagrams.ts";
import { RouteRule } from "../../net/routing/rule.ts";
import { type Api, Nothing } from "../../util/rpc.ts";
import { RelayState } from "../gateway/api.ts";
import { Scope } from "../gateway/grant.ts";
import { TAPS_FEATURE, TapReport, TapRequest } from "../traffic/taps.ts";
import { ClientId, DisplayText, KubeName } from "./fields.ts";

/** The feature of an agent that dials a route's `remote` itself. An older one would ignore the field. */
export const REMOTE_FEATURE = "remote";

/** An address in the cluster that answers a route in place of the laptop. */
export const RemoteAddress = v.object({
  host: v.pipe(v.string(), v.regex(/^[\w.:-]{1,253}$/)),
  port: v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535)),
  /** `host` names a pod in the namespace of the route's Service. */
  pod: v.optional(v.boolean(), false),
});
export type RemoteAddress = v.InferOutput<typeof RemoteAddress>;

const ServiceEntry = v.object({
  name: v.string(),
  namespace: v.string(),
  ports: v.array(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535))),
  pods: v.array(v.string()),
});

/**
 * The call by which a laptop without Kubernetes credentials follows the Services that the agent sees. Each gives one
 * page of a list. After a list's last page, the next call waits until there is a list that differs.
 */
export const SERVICES_CALL = {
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

// The calls on a tunnel's control stream. Within a protocol version, fields and calls are only ever added, and
// answers use plain strings where a newer agent may have more values.

/** The versions that this release speaks. The agent picks the highest that both sides have. */
export const PROTOCOLS: readonly number[] = [1];

/** What agents have gained within a protocol version. A laptop looks before it relies on one. */
export const FEATURES: readonly string[] = [REMOTE_FEATURE, UDP_FEATURE, TAPS_FEATURE];

export const MAX_CONTROL_MESSAGE_BYTES = 1 << 20;

const ServiceName = v.object({ namespace: KubeName, service: KubeName });
export type ServiceName = v.InferOutput<typeof ServiceName>;

export const Via = v.picklist(["selector", "slices", "istio", "gateway"]);
export type Via = v.InferOutput<typeof Via>;

/** The ways that leave the Service alone, and add matches to a mesh's routes. */
export type MeshVia = Extract<Via, "istio" | "gateway">;

export function isMesh(via: string | undefined): via is MeshVia {
  return via === "istio" || via === "gateway";
}

const DivertRequest = v.object({
  ...ServiceName.entries,
  via: v.optional(Via),
  /** Goes ahead where diverting changes who may call the Service, or which pod a caller gets. */
  force: v.optional(v.boolean(), false),
});
export type DivertRequest = v.InferOutput<typeof DivertRequest>;

export const InterceptRequest = v.object({
  ...DivertRequest.entries,
  rule: RouteRule,
  routes: v.pipe(
    v.array(
      v.object({
        /** Chosen by the laptop. The agent names it, and never an address, when it opens a stream. */
        id: ClientId,
        /** The Service port's number or name. Left out: its only HTTP port. */
        port: v.optional(DisplayText),
        /** Where the laptop sends it, for people to read. */
        to: DisplayText,
        /** The agent dials this itself, and opens no stream to the laptop. */
        remote: v.optional(RemoteAddress),
      }),
    ),
    v.minLength(1),
    v.maxLength(100),
  ),
});
export type InterceptRequest = v.InferOutput<typeof InterceptRequest>;

export const RouteReport = v.object({
  ...ServiceName.entries,
  id: v.string(),
  port: v.number(),
  portName: v.optional(v.string()),
  rule: RouteRule,
  to: v.string(),
  owner: v.string(),
  mine: v.boolean(),
  /** Of a sandbox's route: the sandbox, and the workload's name in it. */
  sandbox: v.optional(v.string()),
  workload: v.optional(v.string()),
  /**
   * `active`: probes went through the Service to the agent. `pending`: not yet. `unverified`: callers arrive, but the
   * agent's own probes cannot. `offline`: its laptop is gone. `failed`: the Service was restored; see `reason`.
   */
  state: v.string(),
  reason: v.optional(v.string()),
  /** How its Service is diverted. */
  via: v.optional(v.string()),
  /** Requests that it took. */
  matched: v.number(),
  /** Requests to its port since it was added, whoever took them. */
  seen: v.number(),
  since: v.string(),
});
export type RouteReport = v.InferOutput<typeof RouteReport>;

export const DiversionReport = v.object({
  ...ServiceName.entries,
  via: v.string(),
  /** Stays on the agent without routes. */
  enabled: v.boolean(),
  /** Whether traffic returns to the pods by itself if the agent dies. */
  fallback: v.boolean(),
  state: v.string(),
  reason: v.optional(v.string()),
});
export type DiversionReport = v.InferOutput<typeof DiversionReport>;

export const DivertResult = v.object({
  diversion: DiversionReport,
  /** Whole sentences for the user: sibling Services, no ready pod, no fallback. */
  warnings: v.array(v.string()),
  /** The Service's ports whose name or number says that they do not speak HTTP. */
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
  /** Proves which routes are this laptop's. The agent never shows it. */
  secret: v.pipe(v.string(), v.minLength(16), v.maxLength(200)),
  /** `user@machine`. */
  name: DisplayText,
});
export type OwnerIdentity = v.InferOutput<typeof OwnerIdentity>;

export const HelloResult = v.object({
  protocol: v.number(),
  version: v.string(),
  pod: v.string(),
  namespace: v.string(),
  /** Whose Services it may divert. */
  namespaces: Scope,
  clusterDomain: v.string(),
  /** Those of `keep` that the agent still had. They are live again; declare the others anew. */
  kept: v.array(v.string()),
  /** Those of FEATURES that it has. */
  features: v.optional(v.array(v.string()), () => []),
});
export type HelloResult = v.InferOutput<typeof HelloResult>;

/** Carries a call that only a command and the agent need to understand. */
const NESTED_CALL = { params: v.object({ method: v.string(), params: v.unknown() }), result: v.unknown() };

/** A token for some namespaces may make only the calls that have a rule in agent/guard.ts. */
export const AGENT_API = {
  /** Comes first. It ends the owner's older session, and drops that session's routes except `keep`. */
  hello: {
    params: v.object({
      protocols: v.array(v.number()),
      version: DisplayText,
      /** Left out by a caller that only looks. */
      owner: v.optional(OwnerIdentity),
      keep: v.optional(v.array(ClientId), () => []),
    }),
    result: HelloResult,
  },
  /** Adds all the routes or none, and answers once they work. The owner's route with the same port and key goes. */
  intercept: {
    params: InterceptRequest,
    result: v.object({ ...DivertResult.entries, routes: v.array(RouteReport), replaced: v.array(v.string()) }),
  },
  /** Answers once each Service that nobody needs any more is as it was. Unknown ids are ignored. */
  leave: { params: v.object({ ids: v.array(ClientId) }), result: v.object({ warnings: v.array(v.string()) }) },
  list: {
    params: Nothing,
    result: v.object({
      routes: v.array(RouteReport),
      diversions: v.array(DiversionReport),
      taps: v.optional(v.array(TapReport), () => []),
    }),
  },
  /** Answers once the tap works. The owner's tap with the same id goes, and so does one of the same kind, port and key. */
  tap: {
    params: v.object({ ...TapRequest.entries, ...v.pick(DivertRequest, ["via", "force"]).entries }),
    result: v.object({ tap: TapReport, diverted: v.array(DivertResult), replaced: v.array(v.string()) }),
  },
  /** As `leave`, for taps. */
  untap: { params: v.object({ ids: v.array(ClientId) }), result: v.object({ warnings: v.array(v.string()) }) },
  enable: { params: DivertRequest, result: DivertResult },
  /** `routes` is how many routes still keep the Service on the agent. */
  disable: { params: ServiceName, result: v.object({ wasEnabled: v.boolean(), routes: v.number() }) },
  /** Changes nothing: what stands in the way of diverting each Service of a namespace. */
  examine: {
    params: v.object({ namespace: KubeName }),
    result: v.object({
      obstacles: v.array(v.object({ service: v.string(), kind: v.string(), message: v.string(), hint: v.string() })),
    }),
  },
  services: SERVICES_CALL,
  /** One of the calls in sandbox/calls.ts. */
  sandboxes: NESTED_CALL,
  /** One of the calls in preview/calls.ts. */
  previews: NESTED_CALL,
  relay: { params: Nothing, result: RelayState },
} satisfies Api;

export const LAPTOP_API = {
  /** The agent is shutting down. Open streams go on; open a tunnel to its successor, then let this one go. */
  goaway: { params: Nothing, result: Nothing },
} satisfies Api;
