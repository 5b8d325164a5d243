// What stands between a laptop and the cluster: a real nginx and real SOCKS5 servers, in one pod of the lab's image.
import { existsSync } from "node:fs";
import { certificateFor } from "../../support/certificates.ts";
import type { Namespace } from "./namespace.ts";

const MICROSOCKS = "/usr/bin/microsocks";
const PORTS = { nginx: 8443, socks: 1080, "socks-login": 1081 };

export const hasSocksServer = existsSync(MICROSOCKS);
export const SOCKS_LOGIN = { user: "ana", password: "p@ss:w/rd%41" };
export const RELAY_PREFIX = "/devtunnel";

/** The `location` is the one that docs/guides/relay.md gives. */
const nginxConfig = (relay: string) => `
daemon off;
pid /tmp/nginx.pid;
events {}
http {
  access_log off;
  ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path /tmp/${use};`).join(" ")}
  server {
    listen ${PORTS.nginx} ssl;
    ssl_certificate /edge/cert.pem;
    ssl_certificate_key /edge/key.pem;
    location ${RELAY_PREFIX}/ {
      proxy_pass http://${relay};
      proxy_http_version 1.1;
      proxy_set_header Upgrade $http_upgrade;
      proxy_set_header Connection upgrade;
      proxy_connect_timeout 2s;
    }
  }
}`;

/** Starts it in front of the relay at `relay`. Each address in the result is `host:port` on the node. */
export async function startEdge(namespace: Namespace, relay: string) {
  const node = (await namespace.get("pod/client")).status.hostIP;
  const insideName = `edge.${namespace.name}.svc`;
  const { cert, key } = await certificateFor("edge", [
    { type: 2, value: insideName },
    { type: 7, ip: node },
  ]);
  const files = { "nginx.conf": nginxConfig(relay), "cert.pem": cert, "key.pem": key };
  await namespace.kubectl(
    ...["create", "configmap", "edge"],
    ...Object.entries(files).map(([name, text]) => `--from-literal=${name}=${text}`),
    ...(hasSocksServer ? [`--from-file=${MICROSOCKS}`] : []),
  );
  const container = (name: string, ...command: string[]) => ({
    name,
    image: "lab/tools:1",
    command,
    readinessProbe: { tcpSocket: { port: PORTS[name] }, periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 30 },
    securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } },
    volumeMounts: [{ name: "edge", mountPath: "/edge" }],
  });
  const socks = (name: string, ...flags: string[]) =>
    hasSocksServer ? [container(name, "/edge/microsocks", "-p", `${PORTS[name]}`, ...flags)] : [];
  const metadata = { name: "edge", labels: { app: "edge" } };
  const pod = {
    terminationGracePeriodSeconds: 0,
    securityContext: { runAsNonRoot: true, runAsUser: 1000, seccompProfile: { type: "RuntimeDefault" } },
    containers: [
      container("nginx", "nginx", "-e", "stderr", "-c", "/edge/nginx.conf"),
      ...socks("socks"),
      ...socks("socks-login", "-u", SOCKS_LOGIN.user, "-P", SOCKS_LOGIN.password),
    ],
    volumes: [{ name: "edge", configMap: { name: "edge", defaultMode: 0o755 } }],
  };
  const ports = Object.entries(PORTS).map(([name, port]) => ({ name, port }));
  await namespace.apply(
    { apiVersion: "v1", kind: "Pod", metadata, spec: pod },
    { apiVersion: "v1", kind: "Service", metadata, spec: { type: "NodePort", selector: metadata.labels, ports } },
  );
  const [nginx, open, withLogin] = (await namespace.get("service/edge")).spec.ports.map(
    ({ nodePort }) => `${node}:${nodePort}`,
  );
  return {
    ca: cert,
    relayUrl: `wss://${nginx}${RELAY_PREFIX}`,
    relayUrlInside: `wss://${insideName}:${PORTS.nginx}${RELAY_PREFIX}`,
    socks: { open, withLogin },
  };
}
