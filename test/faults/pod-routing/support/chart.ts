// The team's Helm chart. The Service `products` selects the Deployment `blue`, which has a pod on each node, or
// `green`, which has two on the first. `control` is a copy of `blue` that is never intercepted.
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { stringify } from "yaml";
import { deployment, PORT, service } from "../../../cluster/support/workloads.ts";

export const TRAEFIK = { address: "192.168.77.1", port: 8000 };
export const SECOND_NODE = "lab2";
export const TOLERATIONS = [{ key: "lab/second-node" }];

export type Colour = "blue" | "green";

/** The host name that Traefik routes to a Service by one kind of object. */
export const hostOf = (kind: "ingress" | "httproute" | "grpcroute", name: string, namespace: string) =>
  `${kind}.${name}.${namespace}.test`;

function workload(name: string, app: string, colour: Colour) {
  const [declared] = deployment(name, { replicas: 2 });
  const { template } = declared.spec as { template: { spec: { containers: object[] } } };
  const labels = { app, tier: "backend", colour };
  const probe = { httpGet: { port: "web" }, periodSeconds: 1, timeoutSeconds: 5 };
  const onBothNodes = {
    tolerations: TOLERATIONS,
    topologySpreadConstraints: [
      {
        maxSkew: 1,
        topologyKey: "kubernetes.io/hostname",
        whenUnsatisfiable: "DoNotSchedule",
        labelSelector: { matchLabels: labels },
        matchLabelKeys: ["pod-template-hash"],
      },
    ],
  };
  const spec = {
    ...template.spec,
    ...(colour === "blue" && onBothNodes),
    terminationGracePeriodSeconds: 20,
    containers: [{ ...template.spec.containers[0], readinessProbe: probe }],
  };
  const annotations = colour === "blue" ? { version: "{{ .Values.version }}" } : {};
  return {
    ...declared,
    spec: {
      replicas: 2,
      strategy: { rollingUpdate: { maxSurge: 2, maxUnavailable: 0 } },
      selector: { matchLabels: labels },
      template: { metadata: { labels, annotations }, spec },
    },
  };
}

/** A Service, and the three kinds of route by which Traefik reaches it. */
function exposed(name: string, namespace: string) {
  const route = (kind: "HTTPRoute" | "GRPCRoute", host: string, port: number) => ({
    apiVersion: "gateway.networking.k8s.io/v1",
    kind,
    metadata: { name },
    spec: { parentRefs: [{ name: "web" }], hostnames: [host], rules: [{ backendRefs: [{ name, port }] }] },
  });
  const path = { path: "/", pathType: "Prefix", backend: { service: { name, port: { name: "http" } } } };
  const ports = [PORT.http, { ...PORT.grpc, appProtocol: "kubernetes.io/h2c" }];
  return [
    service(name, { ports, spec: { selector: { app: name, colour: "blue" } } }),
    {
      apiVersion: "networking.k8s.io/v1",
      kind: "Ingress",
      metadata: { name },
      spec: { rules: [{ host: hostOf("ingress", name, namespace), http: { paths: [path] } }] },
    },
    route("HTTPRoute", hostOf("httproute", name, namespace), PORT.http.port),
    route("GRPCRoute", hostOf("grpcroute", name, namespace), PORT.grpc.port),
  ];
}

export async function writeChart(folder: string, namespace: string) {
  const objects = [
    workload("blue", "products", "blue"),
    workload("green", "products", "green"),
    workload("control", "control", "blue"),
    ...exposed("products", namespace),
    ...exposed("control", namespace),
    {
      apiVersion: "gateway.networking.k8s.io/v1",
      kind: "Gateway",
      metadata: { name: "web" },
      spec: { gatewayClassName: "traefik", listeners: [{ name: "web", port: TRAEFIK.port, protocol: "HTTP" }] },
    },
  ];
  await mkdir(join(folder, "templates"), { recursive: true });
  await writeFile(join(folder, "Chart.yaml"), stringify({ apiVersion: "v2", name: "shop", version: "1.0.0" }));
  await writeFile(join(folder, "values.yaml"), stringify({ version: "v1" }));
  await writeFile(join(folder, "templates/shop.yaml"), objects.map((each) => stringify(each)).join("---\n"));
}
