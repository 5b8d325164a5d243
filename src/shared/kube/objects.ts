import * as v from "valibot";

// These schemas name only the fields that we read. They keep all other fields, so an object that is written back loses
// nothing.

const Strings = v.record(v.string(), v.string());
const list = <S extends v.GenericSchema>(item: S) => v.nullish(v.array(item), () => []);

const Metadata = v.looseObject({
  name: v.string(),
  namespace: v.optional(v.string(), ""),
  uid: v.optional(v.string(), ""),
  resourceVersion: v.optional(v.string(), ""),
  creationTimestamp: v.nullish(v.string()),
  deletionTimestamp: v.nullish(v.string()),
  labels: v.nullish(Strings, () => ({})),
  annotations: v.nullish(Strings, () => ({})),
  ownerReferences: list(v.looseObject({ apiVersion: v.string(), kind: v.string(), name: v.string(), uid: v.string() })),
  managedFields: list(v.looseObject({ manager: v.optional(v.string(), ""), fieldsV1: v.optional(v.unknown()) })),
});

export const KubeObject = v.looseObject({ metadata: Metadata });
export type KubeObject = v.InferOutput<typeof KubeObject>;

const ServicePort = v.looseObject({
  name: v.optional(v.string()),
  port: v.number(),
  protocol: v.optional(v.string(), "TCP"),
  appProtocol: v.optional(v.string()),
  targetPort: v.optional(v.union([v.number(), v.string()])),
});
export type ServicePort = v.InferOutput<typeof ServicePort>;

const Service = v.looseObject({
  metadata: Metadata,
  spec: v.looseObject({
    type: v.optional(v.string(), "ClusterIP"),
    clusterIP: v.optional(v.string()),
    selector: v.nullish(Strings, () => ({})),
    ports: list(ServicePort),
    sessionAffinity: v.optional(v.string()),
    internalTrafficPolicy: v.optional(v.string()),
    externalTrafficPolicy: v.optional(v.string()),
    publishNotReadyAddresses: v.optional(v.boolean()),
    ipFamilies: v.optional(v.array(v.string())),
    ipFamilyPolicy: v.optional(v.string()),
  }),
});
export type Service = v.InferOutput<typeof Service>;

const Endpoint = v.looseObject({
  addresses: v.array(v.string()),
  hostname: v.optional(v.string()),
  nodeName: v.optional(v.string()),
  conditions: v.optional(
    v.object({ ready: v.nullish(v.boolean()), serving: v.nullish(v.boolean()), terminating: v.nullish(v.boolean()) }),
    () => ({}),
  ),
  targetRef: v.optional(v.looseObject({ name: v.optional(v.string()), namespace: v.optional(v.string()) })),
});
export type Endpoint = v.InferOutput<typeof Endpoint>;

const EndpointSlice = v.looseObject({
  metadata: Metadata,
  addressType: v.string(),
  endpoints: list(Endpoint),
  ports: list(
    v.looseObject({
      name: v.nullish(v.string(), ""),
      port: v.nullish(v.number()),
      protocol: v.optional(v.string(), "TCP"),
    }),
  ),
});
export type EndpointSlice = v.InferOutput<typeof EndpointSlice>;

const Condition = v.looseObject({
  type: v.string(),
  status: v.string(),
  reason: v.optional(v.string()),
  message: v.optional(v.string()),
});

const Probe = v.optional(
  v.looseObject({
    httpGet: v.optional(
      v.looseObject({
        path: v.optional(v.string()),
        port: v.union([v.number(), v.string()]),
        scheme: v.optional(v.string()),
        httpHeaders: v.optional(v.array(v.looseObject({ name: v.string() }))),
      }),
    ),
  }),
);

const Resources = v.optional(
  v.looseObject({ limits: v.optional(v.record(v.string(), v.union([v.string(), v.number()]))) }),
);

const Container = v.looseObject({
  name: v.string(),
  image: v.optional(v.string()),
  resources: Resources,
  livenessProbe: Probe,
  readinessProbe: Probe,
  startupProbe: Probe,
  ports: list(
    v.looseObject({ name: v.optional(v.string()), containerPort: v.number(), protocol: v.optional(v.string(), "TCP") }),
  ),
});

const ContainerState = v.optional(
  v.looseObject({ reason: v.optional(v.string()), message: v.optional(v.string()), exitCode: v.optional(v.number()) }),
);

const ContainerStatus = v.looseObject({
  name: v.string(),
  restartCount: v.optional(v.number(), 0),
  state: v.optional(v.looseObject({ waiting: ContainerState, running: ContainerState, terminated: ContainerState })),
});

const Pod = v.looseObject({
  metadata: Metadata,
  spec: v.looseObject({
    containers: list(Container),
    initContainers: list(Container),
    nodeName: v.optional(v.string()),
    hostNetwork: v.optional(v.boolean()),
    runtimeClassName: v.optional(v.string()),
    resources: Resources,
    ephemeralContainers: v.optional(v.array(Container)),
  }),
  status: v.optional(
    v.looseObject({
      phase: v.optional(v.string()),
      podIP: v.optional(v.string()),
      hostIP: v.optional(v.string()),
      ephemeralContainerStatuses: v.optional(v.array(ContainerStatus)),
      conditions: list(Condition),
      containerStatuses: list(ContainerStatus),
    }),
    () => ({}),
  ),
});
export type Pod = v.InferOutput<typeof Pod>;

export const LabelSelector = v.object({
  matchLabels: v.nullish(Strings, () => ({})),
  matchExpressions: list(v.object({ key: v.string(), operator: v.string(), values: list(v.string()) })),
});
export type LabelSelector = v.InferOutput<typeof LabelSelector>;

/** A Deployment, StatefulSet, DaemonSet or ReplicaSet. */
const Workload = v.looseObject({
  metadata: v.looseObject({ ...Metadata.entries, generation: v.optional(v.number(), 0) }),
  spec: v.looseObject({
    replicas: v.optional(v.number()),
    selector: LabelSelector,
    template: v.looseObject({
      metadata: v.optional(v.looseObject({ labels: v.nullish(Strings, () => ({})) }), () => ({})),
      spec: Pod.entries.spec,
    }),
  }),
  status: v.optional(
    v.looseObject({ observedGeneration: v.optional(v.number(), 0), conditions: list(Condition) }),
    () => ({}),
  ),
});
export type Workload = v.InferOutput<typeof Workload>;

export interface Resource<T> {
  apiVersion: string;
  kind: string;
  plural: string;
  namespaced: boolean;
  schema: v.GenericSchema<unknown, T>;
}

export function resource<T>(
  apiVersion: string,
  kind: string,
  plural: string,
  schema: v.GenericSchema<unknown, T>,
  namespaced = true,
): Resource<T> {
  return { apiVersion, kind, plural, namespaced, schema };
}

export const SERVICES: Resource<Service> = resource("v1", "Service", "services", Service);
export const PODS: Resource<Pod> = resource("v1", "Pod", "pods", Pod);
export const ENDPOINT_SLICES: Resource<EndpointSlice> = resource(
  "discovery.k8s.io/v1",
  "EndpointSlice",
  "endpointslices",
  EndpointSlice,
);
export const DEPLOYMENTS: Resource<Workload> = resource("apps/v1", "Deployment", "deployments", Workload);

/** The label that ties an EndpointSlice to its Service. */
export const SERVICE_NAME_LABEL = "kubernetes.io/service-name";

export function isPodReady(pod: Pod): boolean {
  const ready = pod.status.conditions.some(({ type, status }) => type === "Ready" && status === "True");
  return ready && !pod.metadata.deletionTimestamp;
}

export function hasPodEnded({ status }: Pod): boolean {
  return status.phase === "Succeeded" || status.phase === "Failed";
}

export function isHeadless(service: Service): boolean {
  return service.spec.clusterIP === "None";
}
