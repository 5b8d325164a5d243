import { type EndpointSlice, SERVICE_NAME_LABEL, type Service } from "../../shared/kube/objects.ts";
import { type DivertResult, isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { declaredSpec } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import type { Diversion } from "./diversion.ts";
import type { StrategyChoice } from "./preflight.ts";

/** The first words of the warning about other Services that select the same pods. Other code recognizes it by them. */
export const SIBLING_SERVICES_WARNING = "Its pods also serve";

/** Builds the result of a call that diverted a Service, with its warnings. `choice` is unset for a user who joined. */
export function describeDiversion(
  { pod }: AgentContext,
  cache: ClusterCache,
  service: Service,
  diversion: Diversion,
  choice: StrategyChoice | undefined,
): DivertResult {
  const { name } = service.metadata;
  const report = diversion.report();
  const { slices } = diversion.backends;
  const { selector, ports } = declaredSpec(service, readUndoRecord(service));
  const byRouters = report.via === "pod";
  const siblings = byRouters ? [] : siblingServices(cache, service, diversion);

  const warnings: string[] = [];
  if (choice?.whyNoRouters) {
    const { message, hint = "" } = choice.whyNoRouters;
    warnings.push(`Everyone's requests to ${name} now pass the agent (--via ${report.via}). ${message} ${hint}`.trim());
  }
  if (report.pods && report.pods.routed < Math.max(1, report.pods.ready)) warnings.push(`${name}: ${report.reason}`);
  const outside = byRouters && choice && diversion.sharingServices.find(({ spec }) => spec.type !== "ClusterIP");
  if (outside) {
    warnings.push(
      `${outside.metadata.name} can be called from outside the cluster, and its pods now see each caller at their own address. Mind this if they trust addresses inside the cluster.`,
    );
  }
  if (report.state === "unverified") warnings.push(`${name} is diverted, but unverified. ${report.reason}`);
  if (!byRouters && !slices.some(({ endpoints }) => endpoints.some(({ conditions }) => conditions.ready !== false))) {
    warnings.push(`${name} has no ready pod, so the requests that no route takes fail.`);
  }
  if (siblings.length > 0) {
    warnings.push(`${SIBLING_SERVICES_WARNING} ${siblings.join(", ")}. Requests sent there are not intercepted.`);
  }
  if (!report.fallback && !isMesh(report.via)) {
    warnings.push(`The agent may not write EndpointSlices, so ${name} has no fallback if the agent's pod is lost.`);
  }
  if (report.via === "slices") {
    warnings.push(
      `While ${name} is diverted by slices, \`kubectl port-forward|logs|exec svc/${name}\` finds no pod, and its Endpoints object is empty.`,
    );
  }
  return {
    diversion: report,
    warnings,
    notHttp: ports.filter((each) => declaredProtocol(each) === "other").map(({ port }) => port),
    workload: {
      selector,
      clusterIP: service.spec.clusterIP ?? "",
      servicePorts: ports.map(({ port }) => port),
      podPorts: [
        ...new Set(
          byRouters
            ? diversion.routedPodPorts
            : slices.flatMap((slice) => slice.ports.flatMap(({ port }) => port ?? [])),
        ),
      ],
      agentAddress: pod.address,
    },
  };
}

/** Names the other Services that lead to the same port of the same pods. Their requests bypass the agent. */
function siblingServices(
  cache: ClusterCache,
  { metadata: { namespace, name } }: Service,
  { backends }: Diversion,
): string[] {
  const targets = (slices: EndpointSlice[]): string[] =>
    slices.flatMap(({ ports, endpoints }) =>
      endpoints.flatMap(({ addresses }) => ports.map(({ port }) => `${addresses[0]}:${port}`)),
    );
  const podTargets = new Set(targets(backends.slices));
  const services = new Set(
    cache
      .slices(namespace)
      .filter((slice) => !roleOf(slice) && targets([slice]).some((target) => podTargets.has(target)))
      .map(({ metadata }) => metadata.labels[SERVICE_NAME_LABEL] ?? name),
  );
  return [...services].filter((each) => each !== name).sort();
}
