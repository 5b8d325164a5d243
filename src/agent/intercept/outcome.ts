import { type EndpointSlice, SERVICE_NAME_LABEL, type Service } from "../../shared/kube/objects.ts";
import { type DivertResult, isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { declaredSpec } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import type { AgentContext } from "../setting.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { Diversion } from "./diversion.ts";

/** How the warning about other Services of the same pods begins. */
export const SIBLING_SERVICES_WARNING = "Its pods also serve";

/** What a user must know about a Service that has just been diverted for them. */
export function describeDiversion(
  { pod }: AgentContext,
  view: ClusterCache,
  service: Service,
  diversion: Diversion,
): DivertResult {
  const { name } = service.metadata;
  const report = diversion.report();
  const { slices } = diversion.backends;
  const { selector, ports } = declaredSpec(service, readUndoRecord(service));
  const siblings = siblingServices(view, service, diversion);

  const warnings: string[] = [];
  if (report.state === "unverified") warnings.push(`${name} is diverted, but unverified. ${report.reason}`);
  if (!slices.some(({ endpoints }) => endpoints.some(({ conditions }) => conditions.ready !== false))) {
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
      podPorts: [...new Set(slices.flatMap((slice) => slice.ports.flatMap(({ port }) => port ?? [])))],
      agentAddress: pod.address,
    },
  };
}

/** Other Services that lead to the same port of the same pod. */
function siblingServices(
  view: ClusterCache,
  { metadata: { namespace, name } }: Service,
  { backends }: Diversion,
): string[] {
  const targets = (slices: EndpointSlice[]): string[] =>
    slices.flatMap(({ ports, endpoints }) =>
      endpoints.flatMap(({ addresses }) => ports.map(({ port }) => `${addresses[0]}:${port}`)),
    );
  const ours = new Set(targets(backends.slices));
  const leadingThere = new Set(
    view
      .slices(namespace)
      .filter((slice) => !roleOf(slice) && targets([slice]).some((target) => ours.has(target)))
      .map(({ metadata }) => metadata.labels[SERVICE_NAME_LABEL] ?? name),
  );
  return [...leadingThere].filter((each) => each !== name).sort();
}
