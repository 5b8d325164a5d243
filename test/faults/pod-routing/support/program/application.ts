// An application that speaks HTTP/1.1 and gRPC, and shuts down without failing a request.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { promisify } from "node:util";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { SERVICE } from "../../../../cluster/support/peer/grpc-service.ts";
import { endKeepAlive, httpServer } from "../../../../cluster/support/peer/http-server.ts";
import { POD_PORTS } from "../../../../cluster/support/peer/ports.ts";

/** In a pod, this port reports `requestsByUserAgent`. No Service leads to it, so no router takes it. */
export const COUNTS_PORT = 8079;
/** Traefik applies a change of endpoints up to two seconds late, and sends requests to a terminating pod until then. */
const SHUTDOWN_MS = 5000;

const counts: Record<string, number> = {};

/** How many HTTP requests this process has received from each product, such as `kube-probe`. */
export function requestsByUserAgent() {
  return counts;
}

async function listen(name: string, host: string, ports: { http: number; grpc: number }) {
  const grpc = new Server();
  grpc.addService(SERVICE, { call: ({ request }, respond) => respond(null, `${name} ${request}`) });
  const grpcPort = await promisify(grpc.bindAsync.bind(grpc))(
    `${host}:${ports.grpc}`,
    ServerCredentials.createInsecure(),
  );
  const http = httpServer(name).on("request", ({ headers }) => {
    const [product] = (headers["user-agent"] ?? "none").split("/");
    counts[product] = (counts[product] ?? 0) + 1;
  });
  await once(http.listen({ port: ports.http, host, backlog: 4096 }), "listening");
  return { grpc, ports: { grpc: grpcPort, http: (http.address() as AddressInfo).port } };
}

/** Starts the application on a laptop, and returns its ports. Every response includes `name`. */
export async function serve(name: string) {
  return (await listen(name, "127.0.0.1", { http: 0, grpc: 0 })).ports;
}

export async function runInPod(name: string) {
  createServer((_, response) => response.end(JSON.stringify(counts))).listen(COUNTS_PORT);
  const { grpc } = await listen(name, "0.0.0.0", POD_PORTS);
  await once(process, "SIGTERM");
  endKeepAlive();
  await delay(SHUTDOWN_MS);
  grpc.tryShutdown(() => process.exit());
}
