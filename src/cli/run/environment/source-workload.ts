// Finds the workload, pod and container whose environment a command copies.

import * as v from "valibot";
import { type Cluster, hasStatus } from "../../../shared/kube/cluster.ts";
import { matchesSelector } from "../../../shared/kube/labels.ts";
import {
  DEPLOYMENTS,
  hasPodEnded,
  isPodReady,
  PODS,
  type Pod,
  SERVICES,
  type Workload,
} from "../../../shared/kube/objects.ts";
import { declaredSpec, type ServiceRouting } from "../../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../../shared/resources/intercept/undo-record.ts";
import { withoutSidecar, workloadWithoutSidecar } from "../../../shared/resources/router/sidecar.ts";
import { DEFAULT_CONTAINER } from "../../../shared/resources/workload/pod-template.ts";
import {
  DAEMON_SETS,
  type FoundWorkload,
  getExisting,
  REPLICA_SETS,
  STATEFUL_SETS,
  workloadReference,
  workloadsBehind,
} from "../../../shared/resources/workload/workloads.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { quoted } from "../../../shared/util/text.ts";
import { containersOf, type PodContainer, PodModel } from "./pod-spec.ts";

/** The workload whose environment is copied. */
export interface SourceWorkload {
  /** The name as kubectl writes it, such as `deployment/products`. */
  name: string;
  /**
   * One of the workload's pods, since that includes what admission webhooks added. If it has none, this is its
   * template.
   */
  pod: PodModel;
  /** The spec from which `run --in-cluster` makes a copy of the pod. */
  blueprint: Pick<Workload["spec"], "template">;
}

const WORKLOAD_TYPES = [
  { pattern: /^deploy(ments?)?$/, resource: DEPLOYMENTS },
  { pattern: /^(sts|statefulsets?)$/, resource: STATEFUL_SETS },
  { pattern: /^(ds|daemonsets?)$/, resource: DAEMON_SETS },
  { pattern: /^(rs|replicasets?)$/, resource: REPLICA_SETS },
];

/** Returns the Service's own selector and ports, even while it is diverted. */
export async function declaredService(cluster: Cluster, namespace: string, name: string): Promise<ServiceRouting> {
  const service = await getExisting(cluster, SERVICES, namespace, name);
  return declaredSpec(service, readUndoRecord(service));
}

/**
 * Finds the workload that a Service selects. It prefers workloads that are not scaled to zero, and among several takes
 * the one named like the Service. If it finds no workload, it uses one of the selected pods.
 */
export async function sourceBehindService(
  cluster: Cluster,
  namespace: string,
  service: string,
  spec: ServiceRouting,
): Promise<SourceWorkload> {
  const { selector } = spec;
  const hint = "Name a workload, such as --from deployment/NAME.";
  if (Object.keys(selector).length === 0) throw new UserError(`The Service "${service}" has no selector.`, { hint });
  const [workloads, pods] = await Promise.all([
    orForbiddenError(workloadsBehind(cluster, namespace, selector)),
    orForbiddenError(cluster.list(PODS, { namespace, labels: selector })),
  ]);
  const all = itemsOrNone(workloads);
  const scaled = all.filter(({ workload }) => workload.spec.replicas !== 0);
  const candidates = scaled.length > 0 ? scaled : all;
  const found = candidates.find(({ workload }) => candidates.length === 1 || workload.metadata.name === service);
  if (found) return ofWorkload(found, itemsOrNone(pods));
  if (candidates.length > 1) {
    throw new UserError(`The Service "${service}" selects ${candidates.map(workloadReference).join(" and ")}.`, {
      hint: `Choose one, such as --from ${candidates.map(workloadReference)[0]}.`,
    });
  }
  const pod = bestPod(itemsOrNone(pods));
  if (pod) return ofPod(pod);
  const forbidden = [pods, workloads].find((each) => each instanceof Error);
  throw forbidden ?? new UserError(`The Service "${service}" selects no workload and no pod.`, { hint });
}

/** Finds the workload for a `TYPE/NAME` reference, written as for kubectl. */
export async function sourceByReference(
  cluster: Cluster,
  namespace: string,
  reference: string,
): Promise<SourceWorkload> {
  const [type = "", name = ""] = reference.toLowerCase().split(/\/(.*)/s);
  if (name && /^(po|pods?)$/.test(type)) return ofPod(await getExisting(cluster, PODS, namespace, name));
  const resource = WORKLOAD_TYPES.find(({ pattern }) => pattern.test(type))?.resource;
  if (resource && name)
    return sourceFromWorkload(cluster, { resource, workload: await getExisting(cluster, resource, namespace, name) });
  throw usageError(
    `${quoted(reference)} is not a workload.`,
    "Write it as deployment/NAME, statefulset/NAME, daemonset/NAME, replicaset/NAME or pod/NAME.",
  );
}

export async function sourceFromWorkload(cluster: Cluster, found: FoundWorkload): Promise<SourceWorkload> {
  const { metadata, spec } = found.workload;
  const scope = { namespace: metadata.namespace, labels: spec.selector.matchLabels };
  return ofWorkload(found, itemsOrNone(await orForbiddenError(cluster.list(PODS, scope))));
}

/**
 * Returns the container called `name`. Without a name, it is kubectl's default container, or else the one that `ports`
 * lead to, or else the first.
 */
export function chooseContainer(
  pod: PodModel,
  name: string | undefined,
  ports: { port: number; targetPort?: number | string | undefined }[] = [],
): PodContainer {
  const all = containersOf(pod);
  const named = (wanted: string | undefined): PodContainer | undefined => all.find((each) => each.name === wanted);
  if (name !== undefined) {
    const container = named(name);
    if (container) return container;
    const names = all.map((each) => each.name);
    throw new UserError(`The workload has no container "${name}".`, { hint: suggest(name, names) });
  }
  const targets = ports.map(({ port, targetPort }) => targetPort ?? port);
  const serves = (container: PodContainer): boolean =>
    container.ports.some((port) => targets.includes(port.containerPort) || targets.includes(port.name ?? ""));
  const { containers } = pod.spec;
  const preferred = named(pod.metadata.annotations[DEFAULT_CONTAINER]);
  return preferred ?? containers.find(serves) ?? containers[0];
}

function ofWorkload(found: FoundWorkload, pods: Pod[]): SourceWorkload {
  const { metadata, spec } = workloadWithoutSidecar(found.workload);
  const { name, namespace } = metadata;
  const template = v.parse(PodModel, {
    metadata: { ...spec.template.metadata, name, namespace },
    spec: spec.template.spec,
  });
  // Selectors may overlap, as those of a canary and a stable Deployment do, so check the owner too. A Deployment's pods
  // are owned by a ReplicaSet named `NAME-HASH`.
  const isOwn = ({ metadata: { labels, ownerReferences } }: Pod): boolean =>
    matchesSelector(spec.selector, labels) &&
    ownerReferences.some((owner) => owner.name === name || owner.name.replace(/-[^-]*$/, "") === name);
  const pod = bestPod(pods.filter(isOwn));
  return { name: workloadReference(found), pod: pod ? modelOf(pod) : template, blueprint: spec };
}

function ofPod(pod: Pod): SourceWorkload {
  const { name, labels, annotations } = pod.metadata;
  // Kubernetes sets these fields on an existing pod, and they must not be carried over to a new one.
  const spec = {
    ...withoutSidecar(pod.spec),
    nodeName: undefined,
    ephemeralContainers: undefined,
    priority: undefined,
    overhead: undefined,
  };
  const blueprint = { template: { metadata: { labels, annotations }, spec } };
  return { name: `pod/${name}`, pod: modelOf(pod), blueprint };
}

function modelOf(pod: Pod): PodModel {
  return v.parse(PodModel, { ...pod, spec: withoutSidecar(pod.spec) });
}

/**
 * Returns the newest ready pod, or else the newest pod. During a rollout, that is the most likely to match the
 * template.
 */
function bestPod(pods: Pod[]): Pod | undefined {
  const createdAt = ({ metadata }: Pod): string => metadata.creationTimestamp ?? "";
  const live = pods
    .filter((pod) => !pod.metadata.deletionTimestamp && !hasPodEnded(pod))
    .sort((a, b) => createdAt(b).localeCompare(createdAt(a)));
  return live.find(isPodReady) ?? live[0];
}

/** Unlike `unlessForbidden`, this keeps the 403 error, so that it can be thrown if nothing else is found. */
function orForbiddenError<T>(read: Promise<T[]>): Promise<T[] | Error> {
  return read.catch((error: Error) => (hasStatus(error, 403) ? error : Promise.reject(error)));
}

function itemsOrNone<T>(result: T[] | Error): T[] {
  return result instanceof Error ? [] : result;
}
