import * as v from "valibot";
import { KubeError } from "../../shared/kube/cluster.ts";
import { type KubeObject, type Resource, SERVICES, type Service } from "../../shared/kube/objects.ts";

/**
 * Returns a function that allocates the next address of a /16. The addresses are made up, and no packet is sent to
 * them.
 */
export function addressPool(prefix: string): () => string {
  let last = 9;
  return () => {
    last++;
    return `${prefix}.${last >> 8}.${last & 255}`;
  };
}

const SERVICE_NAME = /^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$/;
const OBJECT_NAME = /^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/;
const LABEL_VALUE = /^([A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?)?$/;

/**
 * Validates `draft` and fills in its defaults, as the API server does. Throws a KubeError with status 422 if it is
 * invalid.
 */
export function admitObject<T extends KubeObject>(
  resource: Resource<T>,
  draft: unknown,
  old: T | undefined,
  newClusterIP: () => string,
): T {
  const parsed = v.safeParse(resource.schema, draft);
  if (!parsed.success) throw invalid(resource, `${v.getDotPath(parsed.issues[0])}: ${parsed.issues[0].message}`);
  const object = { ...parsed.output, apiVersion: resource.apiVersion, kind: resource.kind };
  if (resource.kind === SERVICES.kind) {
    Object.assign(object, { spec: admitServiceSpec(v.parse(SERVICES.schema, object), old, newClusterIP) });
  }
  const { name, labels, uid } = object.metadata;
  if (!OBJECT_NAME.test(name)) throw invalid(resource, `metadata.name: "${name}" is not a valid name`);
  if (old && uid && uid !== old.metadata.uid) throw invalid(resource, "metadata.uid: field is immutable");
  const badLabel = Object.values(labels).find((value) => !LABEL_VALUE.test(value));
  if (badLabel !== undefined) throw invalid(resource, `metadata.labels: "${badLabel}" is not a valid value`);
  return object;
}

function admitServiceSpec(
  { metadata, spec }: Service,
  old: KubeObject | undefined,
  newClusterIP: () => string,
): Service["spec"] {
  if (!SERVICE_NAME.test(metadata.name)) {
    throw invalid(SERVICES, `metadata.name: "${metadata.name}" is not a DNS label`);
  }
  if (spec.ports.length > 1 && new Set(spec.ports.flatMap(({ name }) => name || [])).size < spec.ports.length) {
    throw invalid(SERVICES, "spec.ports: each of several ports needs a name of its own");
  }
  const ports = spec.ports.map((port) => ({ ...port, targetPort: port.targetPort || port.port }));
  if (spec.type === "ExternalName") return { sessionAffinity: "None", ...spec, ports };

  const oldIP = old && v.parse(SERVICES.schema, old).spec.clusterIP;
  const clusterIP = spec.clusterIP || oldIP || newClusterIP();
  if (oldIP && clusterIP !== oldIP) throw invalid(SERVICES, "spec.clusterIP: may not change once set");
  if (ports.length === 0 && clusterIP !== "None") throw invalid(SERVICES, "spec.ports: Required value");
  return {
    sessionAffinity: "None",
    internalTrafficPolicy: "Cluster",
    ipFamilies: ["IPv4"],
    ipFamilyPolicy: "SingleStack",
    ...spec,
    ports,
    clusterIP,
    clusterIPs: [clusterIP],
  };
}

function invalid(resource: Resource<KubeObject>, reason: string): KubeError {
  return new KubeError(422, `The ${resource.kind} is invalid: ${reason}`);
}
