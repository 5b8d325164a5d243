import type { ListScope } from "../shared/kube/client/api-client.ts";
import { type Cluster, hasStatus } from "../shared/kube/cluster.ts";
import { matchesSelector } from "../shared/kube/labels.ts";
import {
  DEPLOYMENTS,
  type KubeObject,
  type LabelSelector,
  PODS,
  type Pod,
  type Resource,
  resource,
  SERVICES,
  type Service,
} from "../shared/kube/objects.ts";
import { type ForwardSpec, labelQueryFor } from "../shared/protocol/forwarder/forward-spec.ts";
import { declaredSpec } from "../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../shared/resources/intercept/undo-record.ts";
import { DAEMON_SETS, getExisting, REPLICA_SETS, STATEFUL_SETS } from "../shared/resources/workload/workloads.ts";
import { pause } from "../shared/util/async.ts";
import { ignoreError, logIgnored } from "../shared/util/debug-log.ts";
import { UserError } from "../shared/util/errors.ts";

/** The pods that a forward's target, such as `svc/web`, currently stands for. */
export interface WatchedTarget {
  pods(): Pod[];
  /** The Service as its owners declared it, even while an intercept has diverted it to the agent. */
  service?(): Service;
}

interface WatchContext {
  cluster: Cluster;
  namespace: string;
  onChange(): void;
  signal: AbortSignal;
}

const POLL_MS = 2000;

const WORKLOADS = {
  deployment: DEPLOYMENTS,
  statefulset: STATEFUL_SETS,
  replicaset: REPLICA_SETS,
  daemonset: DAEMON_SETS,
  job: resource("batch/v1", "Job", "jobs", DEPLOYMENTS.schema),
};
/** A ReplicationController is read with a Service's schema, because its selector is a plain map too. */
const CONTROLLERS = resource("v1", "ReplicationController", "replicationcontrollers", SERVICES.schema);

/** Rejects if there is no such object. From then on it calls `onChange` until `signal` aborts. */
export async function watchTarget(
  cluster: Cluster,
  { namespace, subject }: Pick<ForwardSpec, "namespace" | "subject">,
  onChange: () => void,
  signal: AbortSignal,
): Promise<WatchedTarget> {
  const context = { cluster, namespace, onChange, signal };
  const { kind, name } = subject;
  if (kind === "selector") return watchPods(context, subject.selector);
  if (kind === "service") return watchService(context, name);
  if (kind === "pod") {
    const pod = await watchObject(context, PODS, name);
    return { pods: () => [pod() ?? []].flat() };
  }
  if (kind !== "replicationcontroller") {
    return watchPods(context, (await getExisting(cluster, WORKLOADS[kind], namespace, name)).spec.selector);
  }
  return watchPods(context, selectorOf(await getExisting(cluster, CONTROLLERS, namespace, name)));
}

async function watchPods(
  { cluster, namespace, onChange, signal }: WatchContext,
  by: LabelSelector,
): Promise<WatchedTarget> {
  const store = await cluster.watch(PODS, { namespace, labels: labelQueryFor(by) }, onChange, signal);
  return { pods: () => store.items().filter(({ metadata }) => matchesSelector(by, metadata.labels)) };
}

/** Also follows changes of the Service's selector, as in a blue-green deployment. */
async function watchService(context: WatchContext, name: string): Promise<WatchedTarget> {
  const { cluster, namespace, onChange, signal } = context;
  let changed = new AbortController();
  const live = await watchObject({ ...context, onChange: () => changed.abort() }, SERVICES, name);
  let service = asDeclared(live() ?? (await getExisting(cluster, SERVICES, namespace, name)));
  if (Object.keys(service.spec.selector).length === 0) {
    throw new UserError(`The Service "${name}" has no selector, so it has no pods to forward to.`, {
      hint: "`devtunnel connect` and `devtunnel proxy` reach such a Service.",
    });
  }
  let watching = new AbortController();
  const watch = (of: Service, until: AbortController): Promise<WatchedTarget> =>
    watchPods({ ...context, signal: AbortSignal.any([signal, until.signal]) }, selectorOf(of));
  let selected = await watch(service, watching);

  const catchUp = async (): Promise<void> => {
    const next = asDeclared(live() ?? service);
    const selector = JSON.stringify(next.spec.selector);
    if (selector !== "{}" && selector !== JSON.stringify(service.spec.selector)) {
      const successor = new AbortController();
      selected = await watch(next, successor);
      watching.abort();
      watching = successor;
    }
    service = next;
    onChange();
  };
  const keepUp = async (): Promise<void> => {
    signal.addEventListener("abort", () => changed.abort());
    while (!signal.aborted) {
      await pause(POLL_MS, changed.signal);
      changed = new AbortController();
      // After a failure, the next turn of the loop tries again.
      await catchUp().catch(ignoreError("following a Service's selector"));
    }
  };
  void keepUp();
  return { pods: () => selected.pods(), service: () => service };
}

function asDeclared(service: Service): Service {
  return { ...service, spec: { ...service.spec, ...declaredSpec(service, readUndoRecord(service)) } };
}

function selectorOf({ spec }: Service): LabelSelector {
  return { matchLabels: spec.selector, matchExpressions: [] };
}

/** Watches one object, or polls it if watching is forbidden. So permission to get it is enough, as with kubectl. */
async function watchObject<T extends KubeObject>(
  context: WatchContext,
  kind: Resource<T>,
  name: string,
): Promise<() => T | undefined> {
  const { cluster, namespace, onChange, signal } = context;
  const scope: ListScope = { namespace, fields: { "metadata.name": name } };
  const store = await cluster.watch(kind, scope, onChange, signal).catch((error: unknown) => {
    if (!hasStatus(error, 403)) throw error;
  });
  let object: T | undefined = store?.get(namespace, name) ?? (await getExisting(cluster, kind, namespace, name));
  if (store) return () => store.get(namespace, name);
  const poll = async (): Promise<void> => {
    for (await pause(POLL_MS, signal); !signal.aborted; await pause(POLL_MS, signal)) {
      try {
        object = await cluster.get(kind, namespace, name);
      } catch (error) {
        logIgnored(`polling ${name}`, error);
      }
      onChange();
    }
  };
  void poll();
  return () => object;
}
