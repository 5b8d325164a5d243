// Finds out, without writing anything, whether a Service's requests can be taken in its pods.

import { hasStatus, unlessForbidden } from "../../shared/kube/cluster.ts";
import { isPodReady, PODS, type Pod, type Service, type ServicePort } from "../../shared/kube/objects.ts";
import type { ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { attachFailure, currentAttachedRouter, sidecarRouter } from "../../shared/resources/router/containers.ts";
import { attachObstacle, hasOwnKernel, memoryObstacle, meshOf } from "../../shared/resources/router/obstacles.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { oneLine } from "../../shared/util/one-line.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentContext } from "../context.ts";
import { servicesOfPods } from "../intercept/selecting-services.ts";

/** Whether the pods have routers already, can get them, or cannot. */
type RouterOutlook = { mesh: string | undefined } & (
  | { routers: "present" | "attachable" }
  | { routers: "impossible"; why: UserError }
);

const INSTALL_HINT = "run `devtunnel agent install`";

/** Finds the number of the pod's port that a port of a Service leads to. */
export function podPortOf({ spec }: Pod, { port, targetPort = port }: ServicePort): number | undefined {
  if (typeof targetPort === "number") return targetPort;
  const ports = [...spec.containers, ...spec.initContainers].flatMap((container) => container.ports);
  return ports.find(({ name, protocol }) => name === targetPort && protocol === "TCP")?.containerPort;
}

export function noRouterError(why: string, hint?: string): UserError {
  return new UserError(`${why}.`, { hint, code: "no-router" });
}

/** Names the command that prints a sidecar for a pod's workload, if a sidecar can work there. */
export function sidecarHint(pod: Pod): string | undefined {
  const { namespace, labels, ownerReferences } = pod.metadata;
  const [owner] = ownerReferences;
  if (owner?.apiVersion !== "apps/v1" || pod.spec.hostNetwork || hasOwnKernel(pod)) return undefined;
  const suffix = `-${labels["pod-template-hash"]}`;
  const workload = owner.name.endsWith(suffix)
    ? `deployment/${owner.name.slice(0, -suffix.length)}`
    : `${owner.kind.toLowerCase()}/${owner.name}`;
  return `commit the output of \`devtunnel sidecar manifest ${workload} -n ${namespace}\``;
}

export async function routerOutlook(
  { cluster, pods: access }: AgentContext,
  cache: ClusterCache,
  service: Service,
  declared: ServiceRouting,
  force: boolean,
): Promise<RouterOutlook> {
  const { namespace, name } = service.metadata;
  const may = (verb: string, resource: string): Promise<boolean> =>
    cluster.can({ verb, group: "", resource, namespace });
  const [listed = [], mayWatch, mayLink, mayAttach] = await Promise.all([
    unlessForbidden(cluster.list(PODS, { namespace, labels: declared.selector })),
    may("watch", "pods"),
    may("create", "pods/portforward"),
    may("patch", "pods/ephemeralcontainers"),
  ]);
  const mesh = listed.map(meshOf).find(Boolean);
  const impossible = (why: string, hint?: string): RouterOutlook => ({
    mesh,
    routers: "impossible",
    why: noRouterError(why, hint),
  });
  const pods = listed.filter(isPodReady);
  if (!access) return impossible("This agent cannot use routers");
  if (!mayWatch || !mayLink) {
    return impossible(
      `The agent may not watch pods and port-forward to them in ${namespace}`,
      `An admin can ${INSTALL_HINT}.`,
    );
  }
  const local = [service, ...servicesOfPods(listed, cache.services(namespace))].find(
    ({ spec }) => spec.externalTrafficPolicy === "Local",
  );
  if (local && !force) {
    return impossible(
      `${local.metadata.name} keeps its callers' addresses (externalTrafficPolicy: Local), and behind a router its pods would see their own`,
      "Add --force if they do not rely on those addresses.",
    );
  }
  // One router is enough. In the middle of a rollout, a change to the Service would be worse than "1 of 2 pods".
  if (listed.some((pod) => !pod.metadata.deletionTimestamp && hasRouter(pod, declared)))
    return { mesh, routers: "present" };

  const [first] = pods;
  if (!first) return impossible(`${name} has no ready pod to put a router in`);
  const sidecar = sidecarHint(first);
  /** Ends a hint with the way that needs no attaching. */
  const orSidecar = (remedy?: string): string | undefined => {
    if (!remedy) return sidecar && `Your team can ${sidecar}.`;
    return sidecar ? `${remedy}, or your team can ${sidecar}.` : `${remedy}.`;
  };
  const cannot = ({ metadata }: Pod, why: string): string => `The pod ${metadata.name} cannot get a router: ${why}`;
  for (const pod of pods) {
    const obstacle = attachObstacle(pod);
    if (obstacle) return impossible(cannot(pod, obstacle), orSidecar());
  }
  if (!mayAttach) {
    const remedy = `An admin who may patch pods/ephemeralcontainers can ${INSTALL_HINT}`;
    return impossible(`The agent may not attach routers to the pods of ${name}`, orSidecar(remedy));
  }
  const [refusal, ...tight] = await Promise.all([
    access.attach(first, { dryRun: true }).then(
      () => undefined,
      (error: unknown) => (hasStatus(error, 400, 403, 404, 405, 422) ? error : Promise.reject(error)),
    ),
    ...(force ? [] : pods).map(async (pod) => {
      const obstacle = await memoryObstacle(pod, () => access.memoryUsage(pod));
      return obstacle && cannot(pod, obstacle);
    }),
  ]);
  if (refusal)
    return impossible(`The cluster refuses a router in the pods of ${name}: ${briefly(refusal)}`, orSidecar());
  const memory = tight.find(Boolean);
  if (memory) return impossible(memory, orSidecar("Add --force to accept that"));
  return { mesh, routers: "attachable" };
}

function hasRouter(pod: Pod, { ports }: ServiceRouting): boolean {
  const sidecar = sidecarRouter(pod);
  if (sidecar && ports.some((port) => sidecar.ports.includes(podPortOf(pod, port) ?? 0))) return true;
  return currentAttachedRouter(pod) !== undefined && attachFailure(pod) === undefined;
}

/** Pod Security lists every field that it objects to, and its first clause says enough. */
function briefly(refusal: unknown): string {
  const text = oneLine(messageOf(refusal));
  return /violates PodSecurity "[^"]+"/.exec(text)?.[0].replace("violates", "it violates") ?? text.replace(/\.$/, "");
}
