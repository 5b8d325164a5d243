import { createHash } from "node:crypto";
import * as v from "valibot";
import {
  ENDPOINT_SLICES,
  type Endpoint,
  type EndpointSlice,
  hasPodEnded,
  isHeadless,
  PODS,
  type Pod,
  SERVICE_NAME_LABEL,
  SERVICES,
  type Service,
} from "../../shared/kube/objects.ts";
import type { ObjectStore } from "./object-store.ts";

const MANAGED = { "endpointslice.kubernetes.io/managed-by": "endpointslice-controller.k8s.io" };

/**
 * Updates each Service's EndpointSlices to list the pods that it selects. As in Kubernetes, slices that someone else
 * manages are left alone.
 */
export function syncSlices(store: ObjectStore): void {
  for (const service of store.list(SERVICES)) {
    const { namespace, name } = service.metadata;
    const { selector, type } = service.spec;
    if (type === "ExternalName" || Object.keys(selector).length === 0) continue;
    const wanted = slicesFor(service, store.list(PODS, { namespace, labels: selector }));
    for (const slice of wanted) store.put(ENDPOINT_SLICES, slice);
    for (const { metadata } of store.list(ENDPOINT_SLICES, {
      namespace,
      labels: { ...MANAGED, [SERVICE_NAME_LABEL]: name },
    })) {
      if (!wanted.some((slice) => slice.metadata.name === metadata.name))
        store.remove(ENDPOINT_SLICES, namespace, metadata.name);
    }
  }
}

/**
 * Builds one slice for each distinct set of port numbers, since a named port may have a different number in each pod. A
 * Service without pods gets one empty slice.
 */
function slicesFor(service: Service, pods: Pod[]): EndpointSlice[] {
  const slices = new Map<string, EndpointSlice>();
  for (const pod of pods) {
    const { podIP } = pod.status;
    if (!podIP || hasPodEnded(pod)) continue;
    const empty = emptySlice(service, portsOf(service, pod));
    const slice = slices.get(empty.metadata.name) ?? empty;
    slice.endpoints.push(endpointOf(service, pod, podIP));
    slices.set(slice.metadata.name, slice);
  }
  return slices.size > 0 ? [...slices.values()] : [emptySlice(service, [])];
}

function emptySlice(service: Service, ports: EndpointSlice["ports"]): EndpointSlice {
  const { name, namespace, uid, labels } = service.metadata;
  const headless = isHeadless(service) ? { "service.kubernetes.io/headless": "" } : {};
  return v.parse(ENDPOINT_SLICES.schema, {
    apiVersion: ENDPOINT_SLICES.apiVersion,
    kind: ENDPOINT_SLICES.kind,
    metadata: {
      name: `${name}-${createHash("sha256").update(JSON.stringify(ports)).digest("hex").slice(0, 5)}`,
      namespace,
      labels: { ...labels, ...headless, ...MANAGED, [SERVICE_NAME_LABEL]: name },
      ownerReferences: [{ apiVersion: SERVICES.apiVersion, kind: SERVICES.kind, name, uid, controller: true }],
    },
    addressType: "IPv4",
    ports,
  });
}

/** Resolves the Service's target ports for one pod. A named port that the pod does not declare is left out. */
function portsOf(service: Service, pod: Pod): EndpointSlice["ports"] {
  const declared = pod.spec.containers.flatMap((container) => container.ports);
  return service.spec.ports.flatMap(({ name = "", protocol, appProtocol, targetPort }) => {
    const named = declared.find((port) => port.name === targetPort && port.protocol === protocol);
    const port = typeof targetPort === "number" ? targetPort : named?.containerPort;
    return port === undefined ? [] : { name, port, protocol, ...(appProtocol && { appProtocol }) };
  });
}

function endpointOf(service: Service, { metadata, spec, status }: Pod, address: string): Endpoint {
  const serving = status.conditions.some((condition) => condition.type === "Ready" && condition.status === "True");
  const terminating = Boolean(metadata.deletionTimestamp);
  const ready = service.spec.publishNotReadyAddresses === true || (serving && !terminating);
  const { hostname, subdomain, nodeName } = spec;
  return {
    addresses: [address],
    conditions: { ready, serving, terminating },
    targetRef: { kind: PODS.kind, namespace: metadata.namespace, name: metadata.name, uid: metadata.uid },
    ...(nodeName && { nodeName }),
    ...(typeof hostname === "string" && subdomain === service.metadata.name && { hostname }),
  };
}
