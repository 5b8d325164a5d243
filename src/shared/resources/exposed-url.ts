import {
  EXPOSURE_VARIABLE,
  type Exposure,
  formatSetting,
  GATEWAY_PORT,
  servesTls,
  TLS_FOLDER,
} from "../gateway/pod-settings.ts";
import { previewHost } from "../gateway/preview-address.ts";
import { SERVICES } from "../kube/objects.ts";
import { hostAndPort } from "../net/host-and-port.ts";
import { GATEWAY_SERVICE_PORT } from "../protocol/gateway/api.ts";
import type { SecretMount } from "./install/pod.ts";
import { type DesiredObject, desiredObject, INGRESSES, type Installation, OPENSHIFT_ROUTES } from "./kinds.ts";

// What makes an agent's or a relay's gate reachable.

/** A Service, and the Ingress or Route in front of it. The user's annotations go on the outermost. */
export function exposureObjects(owner: Installation, exposure: Exposure): DesiredObject[] {
  const { kind, nodePort, annotations } = exposure;
  const portName = servesTls(exposure) ? "https" : "http";
  const front = ingressOrRoute(owner.name, portName, exposure);
  const service = {
    type: kind === "nodePort" ? "NodePort" : "ClusterIP",
    selector: owner.labels,
    ports: [{ name: portName, port: GATEWAY_SERVICE_PORT, targetPort: GATEWAY_PORT, nodePort }],
  };
  return [
    desiredObject({ ...owner, resource: SERVICES }, { spec: service }, front ? undefined : annotations),
    ...(front ? [desiredObject({ ...owner, resource: front.resource }, { spec: front.spec }, annotations)] : []),
  ];
}

/** What the pod needs for it. */
export function exposureInPod(exposure: Exposure | undefined): { env: object[]; secrets: SecretMount[] } {
  const secret = exposure && servesTls(exposure) ? exposure.tlsSecret : undefined;
  return {
    env: exposure ? [{ name: EXPOSURE_VARIABLE, value: formatSetting(exposure) }] : [],
    secrets: secret ? [{ volume: "tls", secret, folder: TLS_FOLDER }] : [],
  };
}

export function isOpenShiftRoute(exposure: Exposure | undefined): boolean {
  return exposure?.kind === "route" || exposure?.kind === "secureRoute";
}

/** The URL to dial. `assigned` is what the cluster chose, where the exposure leaves it open. */
export function exposedUrl(
  { name, namespace }: Omit<Installation, "labels">,
  exposure: Exposure,
  assigned: { host?: string | undefined; nodePort?: number | undefined } = {},
): string {
  const { kind, tlsSecret, pathPrefix = "" } = exposure;
  const host = exposure.host ?? assigned.host ?? "HOST";
  const authority = {
    clusterIP: `${name}.${namespace}.svc:${GATEWAY_SERVICE_PORT}`,
    nodePort: hostAndPort(host, exposure.nodePort ?? assigned.nodePort ?? "PORT"),
    ingress: host,
    route: host,
    secureRoute: host,
  }[kind];
  return `${tlsSecret || kind === "secureRoute" ? "wss" : "ws"}://${authority}${pathPrefix}`;
}

function ingressOrRoute(
  name: string,
  portName: string,
  exposure: Exposure,
): { resource: DesiredObject["resource"]; spec: object } | undefined {
  const { kind, host, pathPrefix, tlsSecret, ingressClass } = exposure;
  if (kind === "ingress") {
    const backend = { service: { name, port: { name: portName } } };
    const paths = new Map([[host, pathPrefix ?? "/"]]);
    const forPreviews = previewHost(exposure.previewUrl);
    if (forPreviews) paths.set(forPreviews, "/");
    const spec = {
      ingressClassName: ingressClass,
      tls: tlsSecret && [{ hosts: [...paths.keys()], secretName: tlsSecret }],
      rules: [...paths].map(([host, path]) => ({ host, http: { paths: [{ path, pathType: "Prefix", backend }] } })),
    };
    return { resource: INGRESSES, spec };
  }
  if (!isOpenShiftRoute(exposure)) return undefined;
  // A Route would hold the key itself, so a certificate of one's own stays in its Secret and is served by the pod.
  const tls = { termination: tlsSecret ? "passthrough" : "edge", insecureEdgeTerminationPolicy: "None" };
  const spec = {
    host,
    path: pathPrefix,
    to: { kind: "Service", name },
    port: { targetPort: portName },
    tls: kind === "secureRoute" ? tls : undefined,
  };
  return { resource: OPENSHIFT_ROUTES, spec };
}
