// Manifests of pods that run the peer program. They pass the `restricted` Pod Security profile.
import { POD_PORTS } from "./peer/ports.ts";

export const PEER_IN_POD = "/peer/peer.cjs";

/** The ports that a Service may have. Each leads to one of the peer's servers. */
export const PORT = {
  http: { name: "http", port: 80, targetPort: "web" },
  h2: { name: "http2", port: 81, targetPort: POD_PORTS.h2, appProtocol: "kubernetes.io/h2c" },
  grpc: { name: "grpc", port: 9090, targetPort: POD_PORTS.grpc },
  lines: { name: "tcp-lines", port: 7000, targetPort: POD_PORTS.lines },
  udp: { name: "udp", port: 7001, targetPort: POD_PORTS.udp, protocol: "UDP" },
};

function podSpec(argv: string[], container: object = {}) {
  return {
    terminationGracePeriodSeconds: 5,
    securityContext: { runAsNonRoot: true, runAsUser: 1000, seccompProfile: { type: "RuntimeDefault" } },
    containers: [
      {
        name: "peer",
        image: "node:22-alpine",
        command: argv,
        securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } },
        volumeMounts: [{ name: "peer", mountPath: "/peer" }],
        ...container,
      },
    ],
    volumes: [{ name: "peer", configMap: { name: "peer" } }],
  };
}

function servingPods(name: string, replicas: number) {
  const labels = { app: name, tier: "backend" };
  const spec = podSpec(["node", PEER_IN_POD, "serve"], {
    ports: [{ name: "web", containerPort: POD_PORTS.http }],
    readinessProbe: { tcpSocket: { port: "web" }, periodSeconds: 1, timeoutSeconds: 5 },
  });
  return { replicas, selector: { matchLabels: labels }, template: { metadata: { labels }, spec } };
}

/** A Service for the pods of the workload `app`. */
export function service(name: string, { app = name, ports = [PORT.http] as object[], spec = {} } = {}) {
  const selector = { app, tier: "backend" };
  return { apiVersion: "v1", kind: "Service", metadata: { name }, spec: { selector, ports, ...spec } };
}

export function deployment(name: string, { replicas = 1, ports = [PORT.http] as object[] } = {}) {
  const workload = { apiVersion: "apps/v1", kind: "Deployment", metadata: { name }, spec: servingPods(name, replicas) };
  return [workload, service(name, { ports })];
}

/** A workload that keeps its connections to `callee` for as long as they last, passes the key on, and never retries. */
export function poolingCaller(name: string, callee: string) {
  const [workload, itsService] = deployment(name);
  const script = `
    const agent = new http.Agent({ keepAlive: true });
    http.createServer((request, response) => {
      const key = request.headers["x-devtunnel-key"];
      http.get("http://${callee}/", { agent, headers: key ? { "x-devtunnel-key": key } : {} }, (upstream) =>
        upstream.pipe(response.writeHead(upstream.statusCode))
      ).on("error", (error) => response.writeHead(502).end(String(error)));
    }).listen(${POD_PORTS.http}, "0.0.0.0");`;
  workload.spec.template.spec.containers[0].command = ["node", "--eval", script];
  return [workload, itsService];
}

/** A StatefulSet with a headless Service. */
export function statefulSet(name: string, { replicas = 2 } = {}) {
  const spec = { ...servingPods(name, replicas), serviceName: name, podManagementPolicy: "Parallel" };
  return [
    { apiVersion: "apps/v1", kind: "StatefulSet", metadata: { name }, spec },
    service(name, { ports: [PORT.lines], spec: { clusterIP: "None" } }),
  ];
}

/** The pod that callers run in. */
export function clientPod() {
  const spec = { ...podSpec(["sleep", "86400"]), terminationGracePeriodSeconds: 0 };
  return { apiVersion: "v1", kind: "Pod", metadata: { name: "client" }, spec };
}
