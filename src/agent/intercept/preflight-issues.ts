// Finds the reasons why diverting a Service would fail, or would change things for its other callers. preflight.ts
// refuses a diversion for them, and `devtunnel doctor` lists them.

import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { isHeadless, PODS, type Service, type ServicePort } from "../../shared/kube/objects.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { NETWORK_POLICIES, policyDifference } from "../../shared/resources/intercept/network-policies.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import type { ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { meshOf } from "../../shared/resources/router/obstacles.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf } from "../../shared/util/errors.ts";
import type { AgentContext, AgentNetwork, SocketAddress } from "../context.ts";
import { standsForWorkload } from "../router/workload-service.ts";
import type { ServiceBackends } from "./backends.ts";

/** A reason not to divert a Service. */
export interface PreflightIssue {
  kind: "kind" | "reach" | "policy" | "mesh" | "affinity";
  message: string;
  hint: string;
  /** True if diverting would work but change how the Service behaves, which the user can accept with `--force`. */
  canBeForced: boolean;
}

/** The `--via` value that diverts through each mesh's own routing rules. */
const MESH_STRATEGIES = new Map([
  ["Istio", "istio"],
  ["Linkerd", "gateway"],
  ["Kuma", "gateway"],
]);

const FORCE_HINT = "Add --force if that is acceptable while it is intercepted.";

function kindIssue(message: string, hint: string): PreflightIssue {
  return { kind: "kind", message, hint, canBeForced: false };
}

/** Returns the issue if the Service is of a type that can never be diverted, such as an ExternalName. */
export function unsupportedServiceIssue(service: Service, declared: ServiceRouting): PreflightIssue | undefined {
  const { name } = service.metadata;
  if (roleOf(service))
    return kindIssue(`The Service ${name} is devtunnel's own.`, "Name the Service that callers use.");
  if (service.spec.type === "ExternalName") {
    return kindIssue(`The Service ${name} is only a DNS alias, so no request passes through it.`, "Name its target.");
  }
  if (Object.keys(declared.selector).length === 0) {
    return kindIssue(
      `The Service ${name} has no selector: something else writes its endpoints, and they cannot be diverted.`,
      "Name a Service that selects pods.",
    );
  }
  if (!declared.ports.some(({ protocol }) => protocol === "TCP")) {
    return kindIssue(`The Service ${name} has no TCP port.`, "Only TCP can be intercepted.");
  }
  return undefined;
}

/** Returns the issue if the Service is of a type that only routers in its pods can take. */
export function routersOnlyIssue(service: Service, declared: ServiceRouting): PreflightIssue | undefined {
  const { name } = service.metadata;
  if (standsForWorkload(service))
    return kindIssue(`${name} is a workload, so only its pods can take requests.`, "Name a Service.");
  if (isHeadless(service)) {
    return kindIssue(
      `The Service ${name} is headless: its callers dial the pods' own addresses, so nothing can stand in front of it.`,
      "Give the workload a Service with a cluster IP, and point the callers at that.",
    );
  }
  if (declared.ports.some(({ protocol }) => protocol === "SCTP")) {
    return kindIssue(
      `The Service ${name} has an SCTP port, which the agent cannot pass on.`,
      "Give it a Service of its own.",
    );
  }
  return undefined;
}

/**
 * Checks the Service's pods, the NetworkPolicies, and whether the agent can connect to the pods. It changes nothing.
 */
export async function findPreflightIssues(
  { cluster, network, pod: self }: AgentContext,
  service: Service,
  declared: ServiceRouting,
  backends: ServiceBackends,
): Promise<PreflightIssue[]> {
  const { name, namespace } = service.metadata;
  const [pods = [], agent, ...policies] = await Promise.all([
    unlessForbidden(cluster.list(PODS, { namespace, labels: declared.selector })),
    unlessForbidden(cluster.get(PODS, self.namespace, self.name)),
    ...[...new Set([namespace, self.namespace])].map((each) =>
      unlessForbidden(cluster.list(NETWORK_POLICIES, { namespace: each })),
    ),
  ]);
  const mesh = pods.map(meshOf).find(Boolean);
  const blocked = await whyPodsUnreachable(network, backends, declared.ports, mesh !== undefined);
  const difference = policyDifference(
    policies.flatMap((each) => each ?? []),
    { namespace, labels: pods[0]?.metadata.labels ?? declared.selector },
    { namespace: self.namespace, labels: agent?.metadata.labels ?? {} },
  );

  const issues: PreflightIssue[] = [];
  const addForcible = (kind: PreflightIssue["kind"], what: string, hint = FORCE_HINT): void =>
    void issues.push({ kind, message: `${name} was left as it is. ${what}.`, hint, canBeForced: true });
  const via = MESH_STRATEGIES.get(mesh ?? "");
  const byMesh = via ? `With --via ${via}, the mesh sends only keyed requests to the agent. ` : "";
  if (blocked) {
    issues.push({
      kind: "reach",
      message: `The agent cannot reach the pods of ${name} (${blocked}), so it changed nothing.`,
      hint: `${byMesh}Let ${mesh ?? "your NetworkPolicies"} admit pods labelled devtunnel/role=agent in ${self.namespace}, and check that the pods listen.`,
      canBeForced: false,
    });
  }
  if (difference) addForcible("policy", difference);
  if (mesh)
    addForcible(
      "mesh",
      `Its pods are in a mesh (${mesh}), whose rules would see the agent as the only caller`,
      byMesh + FORCE_HINT,
    );
  const { sessionAffinity, internalTrafficPolicy, externalTrafficPolicy } = service.spec;
  if (sessionAffinity === "ClientIP") {
    addForcible("affinity", "It has sessionAffinity, and through the agent a caller would not keep its pod");
  }
  if (internalTrafficPolicy === "Local" || externalTrafficPolicy === "Local") {
    addForcible("affinity", "Its traffic policy is Local, so callers on nodes without the agent could be cut off");
  }
  return issues;
}

/**
 * Keeps the issues that still apply when diverting by a mesh. Requests without a key then never pass the agent, so pods
 * that it cannot reach matter only for keyed requests whose laptop is offline.
 */
export function issuesForMeshStrategy(issues: PreflightIssue[]): PreflightIssue[] {
  const hint = "Keyed requests would fail while their laptop is away. Add --force if that is acceptable.";
  return issues
    .filter(({ kind }) => kind === "reach" || kind === "policy")
    .map((issue) => (issue.kind === "reach" ? { ...issue, hint, canBeForced: true } : issue));
}

const DIAL_TIMEOUT_MS = 2000;
const MAX_PODS_TRIED = 20;

type DialOutcome = "reached" | "refused" | "dropped" | "hung up";

/**
 * Dials the real pods, and describes the failure ("10.0.0.5:80 refuses") if the agent is blocked from them. One refused
 * connection only means that nothing listens on that port. It counts as blocked when all are refused, because some
 * networks enforce a NetworkPolicy that way. A mesh's sidecar accepts every connection, so with `inMesh` each HTTP port
 * is also sent a request.
 */
async function whyPodsUnreachable(
  network: AgentNetwork,
  backends: ServiceBackends,
  ports: ServicePort[],
  inMesh: boolean,
): Promise<string | undefined> {
  const tries = await Promise.all(
    ports
      .filter(({ protocol }) => protocol === "TCP")
      .flatMap((port) =>
        backends
          .addresses(port.name ?? "")
          .slice(0, MAX_PODS_TRIED)
          .map(async (to) => ({ to, outcome: await tryPod(network, to, inMesh && declaredProtocol(port) === "http") })),
      ),
  );
  const failed =
    tries.find(({ outcome }) => outcome === "dropped" || outcome === "hung up") ??
    (tries.some(({ outcome }) => outcome === "reached") ? undefined : tries[0]);
  if (!failed) return undefined;
  const what = { dropped: "does not respond", refused: "refuses", "hung up": "hangs up on a request", reached: "" };
  return `${failed.to.address}:${failed.to.port} ${what[failed.outcome]}`;
}

async function tryPod(network: AgentNetwork, to: SocketAddress, sendRequest: boolean): Promise<DialOutcome> {
  try {
    const socket = await network.connect(to, DIAL_TIMEOUT_MS);
    socket.on("error", ignoreError("checking that a pod can be reached"));
    const outcome = await new Promise<DialOutcome>((resolve) => {
      if (!sendRequest) return resolve("reached");
      socket.once("data", () => resolve("reached")).setTimeout(DIAL_TIMEOUT_MS, () => resolve("reached"));
      socket.once("end", () => resolve("hung up")).once("close", () => resolve("hung up"));
      socket.write(`OPTIONS * HTTP/1.1\r\nHost: ${to.address}\r\nConnection: close\r\n\r\n`);
    });
    socket.destroy();
    return outcome;
  } catch (error) {
    return codeOf(error) === "ECONNREFUSED" ? "refused" : "dropped";
  }
}
