import { devtunnel, kubectl, NAMESPACE } from "./programs.ts";

const nginx = (servers: string): string => `
daemon off; worker_processes 1; worker_rlimit_nofile 16000; pid /tmp/nginx.pid; error_log stderr;
events { worker_connections 8000; }
http {
  access_log off; sendfile on; keepalive_requests 1000000000; keepalive_timeout 1h;
  ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((each) => `${each}_temp_path /tmp;`).join(" ")}
  ${servers}
}`;

/** The backend is nginx, which is fast enough that the figures measure the proxy in front of it. */
const WEB = nginx(`
  server { listen 8080 backlog=4096; location / { return 200 "ok\\n"; } }
  server {
    listen 9090 http2; root /bench; default_type application/grpc; add_trailer grpc-status 0 always;
    log_not_found off; error_page 404 405 =200 /message;
  }`);

const PROXY = nginx(`
  upstream web { server web-pods:80; keepalive 64; keepalive_requests 1000000000; }
  upstream grpc { server web-pods:9090; keepalive 64; keepalive_requests 1000000000; }
  server { listen 8080; location / { proxy_pass http://web; proxy_http_version 1.1; proxy_set_header Connection ""; } }
  server { listen 9090 http2; location / { grpc_pass grpc://grpc; } }`);

/** GET /N sends N megabytes. Any other request gets a response once its body has arrived. */
const BULK = `
const megabyte = require("node:crypto").randomBytes(1e6);
require("node:http").createServer((request, response) => {
  let left = Number(request.url.slice(1)) || 0;
  const send = () => {
    while (left > 0) if (left--, !response.write(megabyte)) return response.once("drain", send);
    response.end("bulk\\n");
  };
  request.on("end", send).resume();
}).listen(8080);
process.on("SIGTERM", () => process.exit());`;

const GRPC_MESSAGE = Buffer.from("\0\0\0\0\x04\n\x02ok");

function workload(name: string, container: object, replicas = 1): object {
  const labels = { app: name };
  const volumeMounts = [{ name: "bench", mountPath: "/bench" }];
  const spec = {
    terminationGracePeriodSeconds: 1,
    containers: [{ name, volumeMounts, ...container }],
    volumes: [{ name: "bench", configMap: { name: "bench" } }],
  };
  return {
    apiVersion: "apps/v1",
    kind: "Deployment",
    metadata: { name },
    spec: { replicas, selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
  };
}

function service(name: string, app: string, ports: object[]): object {
  return { apiVersion: "v1", kind: "Service", metadata: { name }, spec: { selector: { app }, ports } };
}

export function applyAll(items: object[], namespace = NAMESPACE): Promise<string> {
  return kubectl(
    ["create", "--namespace", namespace, "--filename", "-"],
    JSON.stringify({ apiVersion: "v1", kind: "List", items }),
  );
}

export async function createWorkloads(): Promise<void> {
  const http = { name: "http", port: 80, targetPort: 8080 };
  const ports = [http, { name: "grpc", port: 9090 }];
  const readinessProbe = { tcpSocket: { port: 8080 }, periodSeconds: 1 };
  const serving = (file: string): object => ({
    image: "lab/tools:1",
    command: ["nginx", "-e", "stderr", "-c", `/bench/${file}`],
    readinessProbe,
  });
  const node = { image: "node:22-alpine", command: ["node", "/bench/bulk.cjs"], readinessProbe };
  await kubectl(["delete", "namespace", NAMESPACE, "--ignore-not-found"]);
  await kubectl(["create", "namespace", NAMESPACE]);
  await applyAll([
    {
      apiVersion: "v1",
      kind: "ConfigMap",
      metadata: { name: "bench" },
      data: { "web.conf": WEB, "proxy.conf": PROXY, "bulk.cjs": BULK },
      binaryData: { message: GRPC_MESSAGE.toString("base64") },
    },
    service("web", "web", ports),
    service("web-pods", "web", ports),
    service("proxy", "proxy", ports),
    service("bulk", "bulk", [http]),
    service("app", "app", [http]),
    workload("web", serving("web.conf")),
    workload("proxy", serving("proxy.conf")),
    workload("bulk", node),
    // Two replicas, as the lab's sample `products` has.
    workload("app", node, 2),
    workload("client", { image: "lab/tools:1" }),
  ]);
  await devtunnel("agent", "install", "--namespace", NAMESPACE);
  await kubectl(["wait", "--for", "condition=Available", "--timeout", "120s", "deployment", "--all"]);
}

export async function removeWorkloads(): Promise<void> {
  await devtunnel("disconnect");
  await kubectl(["delete", "namespace", NAMESPACE, "--wait=false"]);
}
