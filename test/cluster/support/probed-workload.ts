// A workload that the kubelet probes in every way that can pass a router.
import { certificateFor } from "../../support/certificates.ts";
import { POD_PORTS } from "./peer/ports.ts";
import { deployment, PORT } from "./workloads.ts";

const TLS = { name: "https", port: 443, targetPort: 8443 };

/** It logs a line for each probe. On SIGUSR2 it stops listening on the port of the TCP probe. */
const APP = `
  const { CERT: cert, KEY: key } = process.env;
  const respond = (request, response) => response.end("{}", () => console.log(request.url));
  http.createServer(respond).listen(${POD_PORTS.http});
  https.createServer({ cert, key }, respond).listen(${TLS.targetPort});
  const tcp = net.createServer((socket) => socket.on("error", () => {}).end(() => console.log("tcp")));
  tcp.listen(${POD_PORTS.lines});
  process.on("SIGUSR2", () => tcp.close()).on("SIGTERM", () => process.exit());`;

/** Each probe, by the line that the application logs for it. */
export const PROBES = {
  "/plain": { httpGet: { port: POD_PORTS.http, path: "/plain" } },
  "/own-agent": {
    httpGet: { port: POD_PORTS.http, path: "/own-agent", httpHeaders: [{ name: "User-Agent", value: "checker/1" }] },
  },
  "/tls": { httpGet: { port: TLS.targetPort, path: "/tls", scheme: "HTTPS" } },
  tcp: { tcpSocket: { port: POD_PORTS.lines } },
};

/** A container has only one readiness probe, so each probe gets an idle container of its own. */
export async function probedWorkload(name: string) {
  const [workload, service] = deployment(name, { ports: [PORT.http, PORT.lines, TLS] });
  const { spec } = workload.spec.template;
  const [app] = spec.containers;
  const { cert, key } = await certificateFor(name);
  const env = Object.entries({ CERT: cert, KEY: key }).map(([name, value]) => ({ name, value }));
  Object.assign(app, { command: ["node", "--eval", APP], env, readinessProbe: undefined });
  const probing = Object.values(PROBES).map((probe, index) => ({
    name: `probe-${index}`,
    image: app.image,
    command: ["sleep", "86400"],
    readinessProbe: { ...probe, periodSeconds: 1, timeoutSeconds: 5 },
  }));
  Object.assign(spec, { containers: [app, ...probing], terminationGracePeriodSeconds: 0 });
  return [workload, service];
}
