// Builds the objects that make an agent's or a relay's gateway reachable, as `--expose` asks.
import {
  EXPOSURE_VARIABLE,
  type Exposure,
  formatSetting,
  GATEWAY_PORT,
  servesTls,
  TLS_FOLDER,
} from "../../gateway/pod-settings.ts";
import { previewHost } from "../../gateway/preview-address.ts";
import { SERVICES } from "../../kube/objects.ts";
import { GATEWAY_SERVICE_PORT } from "../../protocol/gateway/api.ts";
import { INGRESSES, OPENSHIFT_ROUTES } from "../kinds.ts";
import { type DesiredObject, desiredObject, type Installation } from "./objects.ts";
import type { SecretMount } from "./pod.ts";

/**
 * Builds the Service that exposes a gateway, and any Ingress or OpenShift Route in front of that Service. The user's
 * annotations go on the outermost of these objects.
 */
export function exposureObjects(owner: Installation, exposure: Exposure): DesiredObject[] {
  const { kind, nodePort, annotations } = exposure;
  const portName = servesTls(exposure) ? "https" : "http";
  const ingress = ingressOrRoute(owner.name, portName, exposure);
  const service = {
    type: kind === "nodePort" ? "NodePort" : "ClusterIP",
    selector: owner.labels,
    ports: [{ name: portName, port: GATEWAY_SERVICE_PORT, targetPort: GATEWAY_PORT, nodePort }],
  };
  return [
    desiredObject({ ...owner, resource: SERVICES }, { spec: service }, ingress ? undefined : annotations),
    ...(ingress ? [desiredObject({ ...owner, resource: ingress.resource }, { spec: ingress.spec }, annotations)] : []),
  ];
}

/** Returns the environment variables and Secret mounts that the pod needs for this exposure. */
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
  // An OpenShift Route would have to contain the private key. So the user's own certificate stays in its Secret, and
  // the Route passes TLS through to the pod.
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
